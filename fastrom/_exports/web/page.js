"use strict";
// Users' names only ever reach the page as textContent.
const about = JSON.parse(document.getElementById("about").textContent);
const FRAMES = 200, FAILED = 2, WIDTH = 480, HEIGHT = 320;
const COLOURS = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
const byId = (id) => document.getElementById(id);
const short = (value) => String(Number(value.toPrecision(4)));

function add(parent, tag, text = "") {
  const element = parent.appendChild(document.createElement(tag));
  element.textContent = text;
  return element;
}

// The functions of fastrom.h, on plain arrays.
async function load() {
  const packed = new Blob([Uint8Array.from(atob(about.code), (c) => c.charCodeAt(0))]);
  const code = await new Response(packed.stream().pipeThrough(new DecompressionStream("gzip"))).arrayBuffer();
  const system = new Proxy({}, { get: () => () => 0 }); // The C library names calls that it never makes.
  const c = (await WebAssembly.instantiate(code, { wasi_snapshot_preview1: system })).instance.exports;
  c._initialize();
  const drawn = about.fields.reduce((sum, field) => sum + field.rows, 0);
  const size = drawn + about.outputs.length + about.parameters.length + about.inputs.length;
  const rom = c.fastrom_create(c.rom_model()), scratch = c.malloc(8 * size);
  const view = (count) => new Float64Array(c.memory.buffer, scratch, count);
  const put = (values) => (view(values.length).set(values), scratch);
  const read = (call, count) => (call(rom, scratch) === FAILED ? Array(count).fill(NaN) : [...view(count)]);
  return {
    start: (mu) => c.fastrom_set_parameters(rom, put(mu), about.span[0]),
    step: (dt, inputs) => c.fastrom_step(rom, dt, put(inputs)),
    outputs: () => read(c.fastrom_outputs, about.outputs.length),
    fields: () => read(c.fastrom_probes, drawn),
    estimate: () => c.fastrom_error_estimate(rom),
    message() {
      const bytes = new Uint8Array(c.memory.buffer, c.fastrom_message(rom));
      return new TextDecoder().decode(bytes.subarray(0, bytes.indexOf(0)));
    },
  };
}

function slider({ name, low, high }, changed) {
  const label = add(byId("sliders"), "label", name), shown = add(label, "output"), input = add(label, "input");
  Object.assign(input, { type: "range", min: low, max: high, step: "any", value: (low + high) / 2 });
  add(label, "small", `from ${short(low)} to ${short(high)}`);
  shown.value = short(input.valueAsNumber);
  input.oninput = () => ((shown.value = short(input.valueAsNumber)), changed());
  return input;
}

function colour(share) {
  const at = Math.min(Math.max(share || 0, 0), 0.9999) * (COLOURS.length - 1), i = Math.floor(at);
  return COLOURS[i].map((low, k) => low + (at - i) * (COLOURS[i + 1][k] - low));
}

// Its scale only widens during a run, so that a decay looks like one.
class Figure {
  constructor({ name, note = "", shape = [FRAMES + 1], points = null }) {
    const figure = add(byId("figures"), "figure");
    this.caption = add(add(figure, "figcaption", `${name} `), "small");
    const aspect = shape.length === 2 ? Math.min(Math.max(shape[0] / shape[1], 0.4), 1) : HEIGHT / WIDTH;
    this.pen = Object.assign(add(figure, "canvas"), { width: WIDTH, height: WIDTH * aspect }).getContext("2d");
    Object.assign(this, { note, shape, points });
  }

  reset() {
    [this.low, this.high] = [Infinity, -Infinity];
  }

  draw(values) {
    for (const value of values) [this.low, this.high] = [Math.min(this.low, value), Math.max(this.high, value)];
    const shares = values.map((value) => (this.high > this.low ? (value - this.low) / (this.high - this.low) : 0.5));
    this.caption.textContent = [`${short(this.low)} to ${short(this.high)}`, this.note].filter(Boolean).join("; ");
    this.pen.clearRect(0, 0, WIDTH, WIDTH);
    if (this.points) this.dots(shares);
    else if (this.shape.length === 2) this.image(shares);
    else this.curve(shares);
  }

  curve(shares) {
    const pen = Object.assign(this.pen, { strokeStyle: "#2166ac", lineWidth: 2 });
    const all = shares.length === 1 && this.shape[0] === 1 ? [shares[0], shares[0]] : shares;
    pen.beginPath();
    all.forEach((share, i) => pen.lineTo((WIDTH * i) / Math.max(this.shape[0] - 1, 1), HEIGHT * (0.95 - 0.9 * share)));
    pen.stroke();
  }

  // As in a grid (y, x), the first axis runs up and the second to the right.
  image(shares) {
    const [up, across] = this.shape, pixels = new ImageData(across, up), small = new OffscreenCanvas(across, up);
    shares.forEach((share, i) => pixels.data.set([...colour(share), 255], 4 * ((up - 1 - Math.floor(i / across)) * across + (i % across))));
    small.getContext("2d").putImageData(pixels, 0, 0);
    this.pen.drawImage(small, 0, 0, WIDTH, this.pen.canvas.height);
  }

  dots(shares) {
    const [xs, ys] = [0, 1].map((axis) => this.points.map((point) => point[axis]));
    const left = Math.min(...xs), bottom = Math.min(...ys), wide = Math.max(...xs) - left, tall = Math.max(...ys) - bottom;
    const scale = 0.9 * Math.min(WIDTH / wide, HEIGHT / tall), side = 1.2 * scale * Math.sqrt((wide * tall) / xs.length);
    shares.forEach((share, i) => {
      this.pen.fillStyle = `rgb(${colour(share)})`;
      this.pen.fillRect(16 + scale * (xs[i] - left) - side / 2, HEIGHT - 16 - scale * (ys[i] - bottom) - side / 2, side, side);
    });
  }
}

function show(model) {
  const [first, last] = about.span, values = (sliders) => sliders.map((each) => each.valueAsNumber);
  const parameters = about.parameters.map((each) => slider(each, restart));
  const inputs = about.inputs.map((each) => slider(each, () => {}));
  const fields = about.fields.map((each) => new Figure(each));
  // A frame takes whole steps of the model, so that it solves as it was checked.
  const steps = Math.max(Math.round((last - first) / about.dt), 1), length = (last - first) / steps * Math.ceil(steps / FRAMES);
  const frames = Math.ceil((last - first) / length - 1e-9), pause = 4000 / frames;
  const outputs = about.outputs.map((name) => new Figure({ name, note: "over time", shape: [frames + 1] }));
  let frame, history, status, isPlaying = true;

  function draw() {
    const drawn = model.fields(), estimate = model.estimate();
    byId("warning").textContent = model.message();
    fields.forEach((figure, i) => figure.draw(drawn.splice(0, about.fields[i].rows)));
    history.push(model.outputs());
    outputs.forEach((figure, i) => figure.draw(history.map((row) => row[i])));
    const time = `t = ${short(Math.min(first + frame * length, last))}`;
    byId("clock").textContent = estimate < 0 || !frame ? time : `${time}, estimated error ${estimate.toExponential(1)}`;
  }

  function restart() {
    [frame, history, status] = [0, [], model.start(values(parameters))];
    [...fields, ...outputs].forEach((figure) => figure.reset());
    draw();
  }

  byId("restart").onclick = restart;
  byId("play").onclick = () => (byId("play").textContent = (isPlaying = !isPlaying) ? "Pause" : "Play");
  restart();
  setInterval(() => {
    if (!isPlaying || frame >= frames || status === FAILED) return;
    status = model.step(Math.min(length, last - first - frame++ * length), values(inputs));
    if (status === FAILED) byId("warning").textContent = model.message();
    else draw();
  }, pause);
}

byId("checked").textContent = `${about.checked} It was made for the sliders' ranges, and t from ${about.span.map(short).join(" to ")}.`;
load().then(show, (error) => (byId("warning").textContent = `This browser cannot run the model: ${error}`));
