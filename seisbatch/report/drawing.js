// Draws packed views as SVG. All text goes in through textContent, and so stays text.
const SVG = "http://www.w3.org/2000/svg";

function element(parent, tag, attributes = {}, text = "") {
  const inSvg = tag === "svg" || parent.namespaceURI === SVG;
  const child = inSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
  child.textContent = text;
  return parent.appendChild(child);
}

// Returns the points [position, value] of a packed waveform. A value is NaN where there are no data.
function unpack(waveform, shift = 0) {
  const bytes = Uint8Array.from(atob(waveform.data), letter => letter.charCodeAt(0));
  const values = new (waveform.bits === 16 ? Int16Array : Int8Array)(bytes.buffer);
  const missing = -(2 ** (waveform.bits - 1));
  return Array.from(values, (value, index) =>
    [waveform.start + shift + index * waveform.step, value === missing ? NaN : value]);
}

// A panel of some width, whose horizontal axis runs over `span`.
class Panel {
  constructor(svg, span, width, height) {
    svg.replaceChildren();
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    Object.assign(this, {svg, span, width, height});
  }

  x(position) {
    return this.width * (position - this.span[0]) / (this.span[1] - this.span[0]);
  }

  // Draws a waveform between two heights, scaled to its peak within the span, times `gain`.
  trace(waveform, top, bottom, {shift = 0, gain = 1, kind = "trace"} = {}) {
    const [low, high] = this.span;
    const points = unpack(waveform, shift).filter(([position]) =>
      position >= low - waveform.step && position <= high + waveform.step);
    const known = points.map(point => point[1]).filter(Number.isFinite);
    const peak = Math.max(...known.map(Math.abs), 1);
    // An envelope has no negative side, and so stands on the bottom.
    const base = known.every(value => value >= 0) ? bottom : (top + bottom) / 2;
    let path = "", pen = "M";
    for (const [position, value] of points) {
      const y = Math.min(Math.max(base - 0.94 * gain * (base - top) * value / peak, top), bottom);
      if (!Number.isNaN(value)) path += `${pen}${this.x(position).toFixed(1)},${y.toFixed(1)}`;
      pen = Number.isNaN(value) ? "M" : "L";
    }
    element(this.svg, "path", {d: path, class: kind});
    if (waveform.label) element(this.svg, "text", {x: 4, y: top + 12}, waveform.label);
  }

  // Marks a pick, with a band of twice its error to either side.
  pick(position, error, top, bottom, kind) {
    if (position === null) return;
    const x = this.x(position), half = error ? this.x(position + 2 * error) - x : 0;
    element(this.svg, "rect",
      {x: x - half, y: top, width: 2 * half, height: bottom - top, class: `band ${kind}`});
    element(this.svg, "line", {x1: x, x2: x, y1: top, y2: bottom, class: `pick ${kind}`});
  }

  predicted(phases, top, bottom) {
    const inside = Object.entries(phases).filter(([, at]) => at > this.span[0] && at < this.span[1]);
    inside.sort((one, other) => one[1] - other[1]).forEach(([name, position], index) => {
      const x = this.x(position);
      element(this.svg, "line", {x1: x, x2: x, y1: top, y2: bottom, class: "predicted"});
      element(this.svg, "text", {x: x + 3, y: top + 12 + 14 * (index % 3), class: "predicted"}, name);
    });
  }

  // Draws the axis at a height, with about `count` round ticks that count from `zero`.
  axis(label, zero, y, count = 10) {
    const [low, high] = this.span.map(position => position - zero), rough = (high - low) / count;
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough);
    element(this.svg, "line", {x1: 0, x2: this.width, y1: y, y2: y, class: "axis"});
    for (let number = Math.ceil(low / step); number * step <= high; number++) {
      const x = this.x(number * step + zero), value = Number((number * step).toPrecision(6));
      if (x < 12 || x > this.width - 12) continue;
      element(this.svg, "line", {x1: x, x2: x, y1: y, y2: y + 4, class: "axis"});
      element(this.svg, "text", {x, y: y + 17, class: "middle"}, String(value).replace("-", "−"));
    }
    element(this.svg, "text", {x: this.width / 2, y: y + 34, class: "middle"}, label);
  }
}
