// Sorts and folds the report's tables, and shows a cap, a cell or a beam when it is clicked.
const FOLDED_ROWS = 12;
const details = JSON.parse(document.querySelector("#details").textContent);
const groups = new Map(details.map(group => [group.name, group]));
const dialog = document.querySelector("dialog");

// Numbers come before text, and empty cells last, whichever way a column is sorted.
function compare(one, other, direction) {
  const [first, second] = [one, other].map(text => text === "" ? NaN : Number(text.replaceAll(",", "")));
  if (one === "" || other === "") return (one === "") - (other === "");
  if (Number.isNaN(first) !== Number.isNaN(second)) return Number.isNaN(first) - Number.isNaN(second);
  return direction * (Number.isNaN(first) ? one.localeCompare(other) : first - second);
}

for (const table of document.querySelectorAll(".table table")) {
  const body = table.tBodies[0], headings = [...table.tHead.rows[0].cells];
  let folded = body.rows.length > FOLDED_ROWS;
  const button = folded ? element(table.parentElement, "button", {class: "fold"}) : null;
  const refold = () => {
    [...body.rows].forEach((row, index) => { row.hidden = folded && index >= FOLDED_ROWS; });
    if (button) button.textContent = folded ? `Show all ${body.rows.length} rows` : "Show fewer rows";
  };
  button?.addEventListener("click", () => { folded = !folded; refold(); });
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const direction = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of headings) other.ariaSort = null;
    heading.ariaSort = direction > 0 ? "ascending" : "descending";
    const text = row => row.cells[column].textContent;
    body.append(...[...body.rows].sort((one, other) => compare(text(one), text(other), direction)));
    refold();
  }));
  refold();
  for (const cell of body.querySelectorAll("td")) {
    const name = cell.textContent;
    if (!groups.has(name)) continue;
    cell.replaceChildren();
    element(cell, "button", {class: "link"}, name).addEventListener("click", () => showGroup(name));
  }
}

function drawView(parent, view, marks, height, ticks) {
  const panel = new Panel(element(parent, "svg"), view.focus, 900, height + (ticks ? 40 : 0));
  for (const mark of marks) {
    panel.pick(mark.position, mark.error, 0, height, mark.accepted ? "accepted" : "declined");
  }
  panel.trace(view.waveform, 0, height);
  panel.predicted(view.predicted, 16, height);
  if (ticks) panel.axis(view.axis, view.zero, height + 2);
}

const forShell = text => /^[\w.+-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;

function showGroup(name) {
  const group = groups.get(name), body = dialog.querySelector("div");
  body.replaceChildren();
  element(body, "h3", {}, group?.title ?? name);
  if (group) {
    for (const finding of group.findings) element(body, "p", {}, finding.caption);
    if (group.view) drawView(body, group.view, group.findings, 170, true);
    element(body, "h4", {}, group.records_title);
    for (const record of group.records) {
      element(body, "p", {class: "record"}, record.caption);
      if (record.view) drawView(body, record.view, [record], 64, true);
    }
  } else {
    element(body, "p", {}, "This one is left out of the report, to keep that small.");
  }
  const hint = element(body, "p", {}, "To see and judge all its records: ");
  element(hint, "code", {}, `seisbatch review OUT --cap ${forShell(name)}`);
  dialog.showModal();
  dialog.scrollTop = 0;
}

// A map lists its places as shares of its width and height. The nearest within reach is shown.
for (const image of document.querySelectorAll("img[data-places]")) {
  const {names, panels} = JSON.parse(image.dataset.places);
  const nameAt = event => {
    let best = null, least = Infinity;
    for (const {x, y, reach} of panels) {
      names.forEach((name, index) => {
        const apart = Math.hypot(x[index] * image.width - event.offsetX, y[index] * image.height - event.offsetY);
        if (apart < least && apart <= Math.max(reach * image.width, 8)) [best, least] = [name, apart];
      });
    }
    return best;
  };
  image.addEventListener("mousemove", event => {
    image.title = nameAt(event) ?? "";
    image.style.cursor = image.title ? "pointer" : "";
  });
  image.addEventListener("click", event => {
    const name = nameAt(event);
    if (name) showGroup(name);
  });
}
dialog.addEventListener("click", event => { if (event.target === dialog) dialog.close(); });
