// The keys of the review page, the verdicts that they give, and the table in which those are saved.
const page = JSON.parse(document.querySelector("#data").textContent);
const items = page.items, svg = document.querySelector("svg");
const comment = document.querySelector("#comment");
const COLUMNS = page.audit ? ["audit_id", "accepted"] : [
  "record_id", "phase", "grade", "accepted", "time", "polarity", "comment", "group_id", "archive",
  "checksum"];
const say = (id, text) => { document.querySelector(id).textContent = text; };
const keyOf = item => JSON.stringify(item.name);

// Verdicts are kept by the name of their pick, so all pages and tabs of one job share them.
let verdicts = {}, storageWorks = true;
function load() {
  if (!storageWorks) return;
  try {
    verdicts = JSON.parse(localStorage.getItem(page.storage_key)) ?? {};
  } catch { storageWorks = false; }
}
function store() {
  try {
    localStorage.setItem(page.storage_key, JSON.stringify(verdicts));
  } catch { storageWorks = false; }
}
const unsaved = () => Object.values(verdicts).filter(verdict => !verdict.saved).length;

load();
const changes = [];
let at = Math.max(items.findIndex(item => !verdicts[keyOf(item)]), 0);
let gain = 1, whole = false, panel;

function put(index, verdict) {
  load();
  const key = keyOf(items[index]);
  if (verdict) verdicts[key] = {...verdict, saved: false};
  else delete verdicts[key];
  store();
}

// Returns the position of an item's pick: where the reviewer has put it, or else the picker.
function positionOf(item) {
  const time = verdicts[keyOf(item)]?.time_ms;
  return time === undefined ? item.position : (time - item.reference_ms) / 1000;
}

// Changes the verdict on the present item. Moving or grading a pick that has none accepts it.
function change(values) {
  load();
  const item = items[at], before = verdicts[keyOf(item)];
  const fresh = {name: item.name, checksum: item.checksum, accepted: true, polarity: item.polarity};
  if (item.reference_ms !== undefined && item.position !== null) {
    fresh.time_ms = item.reference_ms + 1000 * item.position;
  }
  const after = values && {...fresh, ...item.stored, ...before, ...values};
  if (after && (after.grade === "poor") === after.accepted) after.grade = "";  // it says the opposite
  if (after?.accepted && item.acceptable === false) {
    return refuse("This has no measurement, and so can only be rejected.");
  }
  changes.push([at, before]);
  put(at, after);
  show();
  return true;
}

function refuse(text) {
  say("#warning", text);
  return false;
}

function judge(accepted) {
  if (change({accepted})) go(at + 1);
}

function moveTo(position) {
  const item = items[at], [low, high] = item.view.span;
  if (item.reference_ms === undefined) return refuse("Only the pick of a record can be moved.");
  const inside = Math.min(Math.max(position, low), high);
  change({accepted: true, time_ms: item.reference_ms + 1000 * inside});
}

function go(index) {
  const next = Math.min(Math.max(index, 0), items.length - 1);
  if (next !== at) gain = 1;
  at = next;
  show();
}

function undo() {
  if (!changes.length) return refuse("There is nothing to undo. X clears a verdict.");
  const [index, before] = changes.pop();
  put(index, before);
  go(index);
}

function draw(item, verdict) {
  const view = item.view, position = positionOf(item), neighbours = item.neighbours ?? [];
  const inFocus = position === null || (position >= view.focus[0] && position <= view.focus[1]);
  const rows = view.beside.length + neighbours.length + (view.main_phase ? 1 : 0);
  const MAIN = 230, ROW = 62, bottom = MAIN + rows * ROW;
  panel = new Panel(svg, whole || !inFocus ? view.span : view.focus, 1060, bottom + 40);
  const accepted = verdict?.accepted ?? item.accepted;
  const kind = accepted === undefined ? "unmarked" : accepted ? "accepted" : "declined";
  panel.pick(position, item.error, 0, bottom - neighbours.length * ROW, kind);
  panel.trace(view.waveform, 0, MAIN, {gain});
  panel.predicted(view.predicted, 16, MAIN);
  let top = MAIN;
  if (view.main_phase) {
    panel.trace(view.main_phase, top, top += ROW, {shift: position, kind: "main-phase"});
  }
  for (const other of view.beside) panel.trace(other, top, top += ROW, {kind: "main-phase"});
  for (const neighbour of neighbours) {
    panel.pick(neighbour.position, 0, top + 8, top + ROW - 8, neighbour.accepted ? "accepted" : "declined");
    panel.trace(neighbour.waveform, top, top += ROW, {kind: "other"});
  }
  panel.axis(view.axis, view.zero, bottom + 2);
}

function describe(item, verdict) {
  if (!verdict && item.stored) return `The stored verdict stands${item.stored.grade ? `: ${item.stored.grade}` : ""}.`;
  if (!verdict) return "No verdict yet.";
  const parts = [verdict.accepted ? "accepted" : "rejected"], moved = positionOf(item) - item.position;
  if (verdict.grade) parts.push(verdict.grade);
  if (verdict.accepted && Math.abs(moved) > 0.001) {
    parts.push(`moved by ${moved > 0 ? "+" : "−"}${Number(Math.abs(moved).toFixed(3))} s`);
  }
  if (verdict.accepted && verdict.polarity) parts.push(`polarity ${verdict.polarity > 0 ? "+" : "−"}`);
  return `Your verdict: ${parts.join(", ")}.`;
}

function show() {
  const item = items[at], verdict = verdicts[keyOf(item)];
  const judged = items.filter(other => verdicts[keyOf(other)]).length;
  draw(item, verdict);
  say("#title", item.title);
  say("#caption", item.caption);
  say("#verdict", describe(item, verdict));
  document.querySelector("#verdict").className = verdict ? (verdict.accepted ? "accepted" : "declined") : "";
  if (comment) comment.value = (verdict ?? item.stored)?.comment ?? "";
  say("output", `${at + 1} of ${items.length}; ${judged} judged, ${unsaved()} not yet saved.`
    + (judged === items.length && unsaved() ? " All are judged: press S to save." : ""));
  say("#warning", storageWorks ? "" : "This browser keeps nothing, so save before you close the page.");
}

// A spreadsheet would run a cell that begins like a formula, so that gets an apostrophe in front.
function cell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^[=+\-@\t\r]/.test(value) ? `'${value}` : value;
  return /[",\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function row(verdict) {
  const {accepted, time_ms} = verdict;
  const cells = {
    ...verdict.name, accepted, archive: page.archive, checksum: verdict.checksum,
    comment: verdict.comment, grade: verdict.grade || (accepted ? "accepted" : "rejected"),
    time: accepted && time_ms !== undefined ? new Date(Math.round(time_ms)).toISOString() : "",
    polarity: accepted ? verdict.polarity : "",
  };
  return COLUMNS.map(name => cell(cells[name])).join(",");
}

// Saves this page's verdicts, and those from other pages of the job that were never saved.
function save() {
  load();
  const keys = new Set(items.map(keyOf).filter(key => verdicts[key]));
  for (const key in verdicts) if (!verdicts[key].saved) keys.add(key);
  if (!keys.size) return refuse("There is no verdict to save.");
  const lines = [COLUMNS.join(","), ...[...keys].map(key => row(verdicts[key]))];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([lines.join("\n"), "\n"], {type: "text/csv"}));
  link.download = page.audit ? "audit-labels.csv" : "review-labels.csv";
  link.click();
  for (const key of keys) verdicts[key].saved = true;
  store();
  show();
}

const actions = {
  a: () => judge(true),
  r: () => judge(false),
  arrowleft: () => go(at - 1),
  arrowright: () => go(at + 1),
  arrowup: () => { gain *= 1.5; show(); },
  arrowdown: () => { gain /= 1.5; show(); },
  u: undo,
  x: () => change(null),
  s: save,
};
if (!page.audit) {
  const nudge = steps => moveTo(positionOf(items[at]) + steps * items[at].step);
  Object.assign(actions, {
    j: far => nudge(far ? -10 : -1),
    l: far => nudge(far ? 10 : 1),
    1: () => change({accepted: true, grade: "good"}),
    2: () => change({accepted: true, grade: "fair"}),
    3: () => change({accepted: false, grade: "poor"}),
    p: () => {
      const polarity = verdicts[keyOf(items[at])]?.polarity ?? items[at].polarity;
      return polarity ? change({polarity: -polarity}) : refuse("This pick has no polarity.");
    },
    z: () => { whole = !whole; show(); },
    b: () => {
      const first = items.findIndex(item => item.name.group_id);
      return first < 0 ? refuse("This page has no beam or stack.") : go(first);
    },
    c: () => verdicts[keyOf(items[at])] ? comment.focus() : refuse("Give a verdict first."),
  });
  comment.addEventListener("focus", () => {
    if (!verdicts[keyOf(items[at])]) { comment.blur(); refuse("Give a verdict first."); }
  });
  comment.addEventListener("input", () => put(at, {...verdicts[keyOf(items[at])], comment: comment.value}));
  comment.addEventListener("blur", show);
  svg.addEventListener("click", event => {
    const {x} = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    if (x >= 0 && x <= panel.width) moveTo(panel.span[0] + x / panel.width * (panel.span[1] - panel.span[0]));
  });
}
document.addEventListener("keydown", event => {
  if (event.target === comment) {
    if (["Enter", "Escape"].includes(event.key)) comment.blur();
    return;
  }
  const key = event.key.toLowerCase(), held = event.ctrlKey || event.metaKey || event.altKey;
  const action = held ? key === "z" && undo : Object.hasOwn(actions, key) && actions[key];
  if (!action) return;
  event.preventDefault();
  action(event.shiftKey);
});
for (const button of document.querySelectorAll("button")) {
  button.addEventListener("click", event => actions[button.dataset.key](event.shiftKey));
}
addEventListener("storage", () => { load(); show(); });
addEventListener("beforeunload", event => { if (!storageWorks && unsaved()) event.preventDefault(); });
show();
