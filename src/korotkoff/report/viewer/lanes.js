// The lanes of the viewer. Each has a label, a share of the height, and draw(pen, box, view).

const INK = "#1c2330", FAINT = "#525a66", RULE = "#d9dde3", BLUE = "#0072b2", ORANGE = "#b84f00", GREEN = "#007a59";
const CYAN = "#00c8e0";
const MAGMA = [[0, 0, 4], [28, 16, 68], [79, 18, 123], [129, 37, 129], [181, 54, 122], [229, 80, 100],
  [251, 135, 97], [254, 194, 135], [252, 253, 191]];
const PALETTE = Array.from({length: 256}, (_, shade) => {
  const place = shade / 256 * (MAGMA.length - 1), [low, high] = MAGMA.slice(Math.floor(place));
  return low.map((value, channel) => Math.round(value + (high[channel] - value) * (place % 1)));
});
const POOL = 4;

function decodeBytes(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
  return bytes;
}

// Maxima over ever longer blocks of rows, so that a frame costs the same at any zoom and no tap drops out.
class Pyramid {
  constructor(values, width, start_s, rate_hz) {
    Object.assign(this, {width, start_s, rate_hz, levels: [values]});
    for (let below = values; below.length > 256 * width; below = this.levels.at(-1)) {
      const rows = below.length / width, level = new values.constructor(Math.ceil(rows / POOL) * width);
      for (let row = 0; row < rows; row++) {
        const to = Math.floor(row / POOL) * width;
        for (let k = 0; k < width; k++) {
          const value = below[row * width + k];
          if (row % POOL === 0 || value > level[to + k]) level[to + k] = value;
        }
      }
      this.levels.push(level);
    }
  }

  // Calls visit(column, maxima) for each of `columns` equal parts of the stretch that holds data.
  scan(from_s, to_s, columns, visit) {
    const {width} = this, maxima = new Float32Array(width), perColumn = (to_s - from_s) * this.rate_hz / columns;
    const depth = Math.max(0, Math.min(Math.floor(Math.log(perColumn / 2) / Math.log(POOL)), this.levels.length - 1));
    const level = this.levels[depth], rows = level.length / width, size = POOL ** depth;
    const origin = (from_s - this.start_s) * this.rate_hz + 0.5;
    for (let column = 0; column < columns; column++) {
      const first = Math.max(Math.floor((origin + column * perColumn) / size), 0);
      const last = Math.min(Math.floor((origin + (column + 1) * perColumn) / size), rows - 1);
      if (first > last) continue;
      maxima.fill(-Infinity);
      for (let row = first; row <= last; row++) {
        for (let k = 0; k < width; k++) maxima[k] = Math.max(maxima[k], level[row * width + k]);
      }
      visit(column, maxima);
    }
  }
}

function envelopeOf({samples, start_s, rate_hz}) {
  const pairs = new Float32Array(2 * samples.length);
  for (let n = 0; n < samples.length; n++) {  // each sample reaches to the next, so that the line is unbroken
    const next = samples[Math.min(n + 1, samples.length - 1)];
    pairs[2 * n] = Math.max(samples[n], next);
    pairs[2 * n + 1] = -Math.min(samples[n], next);
  }
  return new Pyramid(pairs, 2, start_s, rate_hz);
}

function drawEnvelope(pen, box, envelope, [from_s, to_s], y, colour) {
  const inside = value => Math.max(box.top, Math.min(y(value), box.top + box.height));
  pen.fillStyle = colour;
  envelope.scan(from_s, to_s, box.width, (column, maxima) => {
    const top = inside(maxima[0]), bottom = inside(-maxima[1]);
    if (top < box.top + box.height && bottom > box.top) pen.fillRect(box.left + column, top - 0.5, 1, bottom - top + 1);
  });
}

function ticksBetween(low, high, most) {
  const rough = (high - low) / Math.max(most, 1), power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(size => size * power >= rough), ticks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) ticks.push(+(n * step).toPrecision(10));
  return ticks;
}

function write(pen, text, x, y, align, colour = FAINT) {
  Object.assign(pen, {fillStyle: colour, textAlign: align});
  pen.fillText(text, x, y);
}

// Labels the lane's own axis, and returns the height of a value on it.
function drawScale(pen, box, low, high, ticks = ticksBetween(low, high, box.height / 22)) {
  const y = value => box.top + box.height * (high - value) / (high - low);
  for (const tick of ticks) write(pen, tick, box.left - 5, Math.max(y(tick), box.top + 4), "right");
  return y;
}

function waveLane(envelope) {
  return {label: "Sound", share: 3, draw(pen, box, view) {
    const reach = 1.5 / 10 ** (view.player.gainDb / 20);
    drawEnvelope(pen, box, envelope, view.window, drawScale(pen, box, -reach, reach, []), INK);
  }};
}

function spectrogramLane({shades, bins, bin_hz, start_s, rate_hz, top_db}) {
  const pyramid = new Pyramid(decodeBytes(shades), bins, start_s, rate_hz), sheet = document.createElement("canvas");
  return {label: "Frequency (Hz)", share: 3, draw(pen, box, view) {
    const picture = new ImageData(box.width, bins), pixels = picture.data;
    pyramid.scan(...view.window, box.width, (column, maxima) => {
      for (let bin = 0; bin < bins; bin++) {
        const at = 4 * ((bins - 1 - bin) * box.width + column), colour = PALETTE[maxima[bin]];
        pixels[at] = colour[0], pixels[at + 1] = colour[1], pixels[at + 2] = colour[2], pixels[at + 3] = 255;
      }
    });
    Object.assign(sheet, {width: box.width, height: bins}).getContext("2d").putImageData(picture, 0, 0);
    pen.drawImage(sheet, box.left, box.top, box.width, box.height);
    drawScale(pen, box, -bin_hz / 2, (bins - 0.5) * bin_hz);

    const right = box.left + box.width, bar = pen.createLinearGradient(0, box.top + box.height, 0, box.top);
    MAGMA.forEach((colour, n) => bar.addColorStop(n / (MAGMA.length - 1), `rgb(${colour})`));
    pen.fillStyle = bar;
    pen.fillRect(right + 6, box.top, 9, box.height);
    for (const db of ticksBetween(0, top_db, 4)) write(pen, db, right + 19, box.top + box.height * (1 - db / top_db), "left");
    writeUpright(pen, "dB above noise", right + 43, box);
  }};
}

// Each beat's sound as a column, upwards from its pulse's steepest rise. Taps line up, and clicks do not.
function ridgeLane({rise_s, delays_ms: [low, high], shades, curve_ms = []}) {
  const values = decodeBytes(shades), beats = rise_s.length, rows = values.length / beats;
  const picture = new ImageData(beats, rows), sheet = document.createElement("canvas");
  values.forEach((shade, n) => picture.data.set([...PALETTE[shade], 255], 4 * ((rows - 1 - n % rows) * beats + Math.floor(n / rows))));
  Object.assign(sheet, {width: beats, height: rows}).getContext("2d").putImageData(picture, 0, 0);
  const reach_s = (beat, step) => Math.min(Math.abs((rise_s[beat + step] ?? rise_s[beat - step]) - rise_s[beat]) / 2, 1);
  return {label: "Delay (ms)", share: 3, draw(pen, box, view) {
    const y = drawScale(pen, box, low, high);
    pen.save();
    pen.clip(new Path2D(`M${box.left} ${box.top}h${box.width}v${box.height}h${-box.width}z`));
    pen.imageSmoothingEnabled = false;
    rise_s.forEach((time_s, beat) => {
      const [from, to] = [-1, 1].map(step => Math.round(view.x(time_s + step * reach_s(beat, step))));
      pen.drawImage(sheet, beat, 0, 1, rows, from, box.top, to - from, box.height);
    });
    pen.fillStyle = "#ffffff80";
    pen.fillRect(box.left, y(0), box.width, 1);
    Object.assign(pen, {strokeStyle: CYAN, lineWidth: 1.5}).beginPath();
    curve_ms.forEach((ms, beat) => ms === null || pen[curve_ms[beat - 1] == null ? "moveTo" : "lineTo"](view.x(rise_s[beat]), y(ms)));
    pen.stroke();
    pen.restore();
  }};
}

function writeUpright(pen, text, x, box) {
  pen.save();
  pen.translate(x, box.top + box.height / 2);
  pen.rotate(-Math.PI / 2);
  write(pen, text, 0, 0, "center");
  pen.restore();
}

// A slow channel, with `levels` ruled across it, each within its interval.
function traceLane(trace) {
  const envelope = envelopeOf(trace);
  return {label: trace.label, share: trace.share, draw(pen, box, view) {
    const y = drawScale(pen, box, ...trace.range);
    for (const {label, value, interval} of trace.levels ?? []) {
      pen.fillStyle = ORANGE + "2c";
      if (interval) pen.fillRect(box.left, y(interval[1]), box.width, y(interval[0]) - y(interval[1]));
      pen.fillStyle = ORANGE;
      pen.fillRect(box.left, y(value), box.width, 1);
      write(pen, label, box.left + box.width + 6, y(value), "left", ORANGE);
    }
    drawEnvelope(pen, box, envelope, view.window, y, INK);
  }};
}

// A dot for each beat. Beats with a probability stand at that height, in the `style` that they name.
// `threshold` is the probability from which a beat is called a sound.
function beatLane(beats, styles = {}, threshold = null) {
  const isScored = beats.some(beat => beat.probability != null);
  return {label: isScored ? "Probability" : "Beats", share: isScored ? 2.2 : 0.8, draw(pen, box, view) {
    const y = drawScale(pen, box, -0.12, 1.12, isScored ? [0, threshold, 1].filter(tick => tick !== null) : []);
    for (const beat of beats) {
      const x = view.x(beat.time_s), height = beat.probability == null ? box.top + box.height / 2 : y(beat.probability);
      if (x < box.left || x > box.left + box.width) continue;
      const {colour = FAINT, symbol = "●"} = styles[beat.style] ?? {};
      pen.fillStyle = colour;
      if (isScored) pen.fillRect(x - 0.5, height + 4, 1, Math.max(y(0) - height - 4, 0));
      write(pen, symbol, x, height, "center", colour);
    }
  }};
}
