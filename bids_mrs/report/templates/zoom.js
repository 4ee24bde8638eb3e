// Drag across a spectrum to zoom, point at it to read the shift, and double-click to see it whole.
const STEPS = 20, MARGIN = 0.04, LEAST_DRAG = 6, LEAST_PPM = 0.05;

function shape(name, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => made.setAttribute(key, value));
  made.textContent = text;
  return made;
}

function extent(points) {
  return points.reduce(([low, high], [, y]) => [Math.min(low, y), Math.max(high, y)], [Infinity, -Infinity]);
}

for (const chart of document.querySelectorAll("svg.spectrum")) {
  const panel = chart.querySelector(".panel");
  const [left, top, width, height] = ["x", "y", "width", "height"].map(name => +panel.getAttribute(name));
  const [first, whole] = [chart.dataset.view, chart.dataset.whole].map(pair => pair.split(" ").map(Number));
  let view = first, curves, start = null;
  const shiftAt = (x, [high, low] = view) => high + (low - high) * x / width;
  const placeOf = ppm => (ppm - view[0]) / (view[1] - view[0]) * width;

  const bar = Object.assign(document.createElement("div"), {className: "zoom"});
  const reading = document.createElement("output");
  const reset = Object.assign(document.createElement("button"), {textContent: "Whole spectrum"});
  bar.append(reading, reset);
  chart.after(bar);
  const cursor = panel.appendChild(shape("rect", {height, width: 0, fill: "#2166ac", opacity: 0.25}));
  const showReset = () => reset.hidden = view.join() === whole.join();
  showReset();

  function read(path) {
    const steps = path.getAttribute("d").match(/-?\d+/g).map(Number), points = [];
    for (let at = 0, x = 0, y = 0; at < steps.length; at += 2) {
      x += steps[at];
      y += steps[at + 1];
      points.push([shiftAt(x / STEPS, first), y / STEPS]);
    }
    return {path, points, lifted: path.classList.contains("lifted")};
  }

  function zoom(wanted) {
    curves ??= [...panel.querySelectorAll("path")].map(read);
    view = wanted;
    chart.dataset.view = view.join(" ");
    const visible = lifted => curves.filter(curve => curve.lifted === lifted)
      .flatMap(curve => curve.points.filter(([ppm]) => ppm <= view[0] && ppm >= view[1]));
    const [peak, floor] = extent(visible(false)), [upper, lower] = extent(visible(true));
    const lift = isFinite(lower) ? peak - MARGIN * (floor - peak) - lower : 0, roof = Math.min(peak, upper + lift);
    const keepsHeights = chart.classList.contains("stacked") || !(floor > roof);
    const level = y => keepsHeights ? y : height * (MARGIN + (1 - 2 * MARGIN) * (y - roof) / (floor - roof));
    for (const {path, points, lifted} of curves) {
      const places = points.map(([ppm, y]) => [placeOf(ppm), level(y + lifted * lift)].map(v => Math.round(v * STEPS)));
      path.setAttribute("d", "M" + places.join(" "));
    }
    const rough = (view[0] - view[1]) / Math.max(width / 60, 4), power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough), marks = [];
    for (let count = Math.ceil(view[1] / step); count * step <= view[0]; count++) {
      const x = left + placeOf(count * step);
      marks.push(shape("path", {class: "grid", d: `M${x} ${top}v${height}`}));
      marks.push(shape("text", {x, y: top + height + 15}, +(count * step).toFixed(3)));
    }
    chart.querySelector(".ticks").replaceChildren(...marks);
    showReset();
  }

  function pointer(event) {
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(chart.getScreenCTM().inverse());
    return Math.min(Math.max(point.x - left, 0), width);
  }

  chart.addEventListener("pointerdown", event => {
    start = pointer(event);
    chart.setPointerCapture(event.pointerId);
  });
  chart.addEventListener("pointermove", event => {
    const x = pointer(event), from = start ?? x;
    reading.value = `${shiftAt(x).toFixed(2)} ppm`;
    cursor.setAttribute("x", Math.min(x, from));
    cursor.setAttribute("width", Math.max(Math.abs(x - from), 1));
  });
  chart.addEventListener("pointerup", event => {
    const x = pointer(event), ends = [Math.min(x, start ?? x), Math.max(x, start ?? x)];
    const wanted = ends.map(end => shiftAt(end));
    if (ends[1] - ends[0] > LEAST_DRAG && wanted[0] - wanted[1] > LEAST_PPM) zoom(wanted);
    start = null;
    cursor.setAttribute("width", 0);
  });
  for (const name of ["pointerleave", "pointercancel"]) chart.addEventListener(name, () => {
    start = null;
    reading.value = "";
    cursor.setAttribute("width", 0);
  });
  chart.addEventListener("dblclick", () => zoom(whole));
  reset.addEventListener("click", () => zoom(whole));
}
