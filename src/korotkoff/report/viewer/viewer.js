// Lanes on one time axis, to zoom, pan and listen to by mouse or keyboard.

const MARGIN = {left: 62, right: 54, overview: 24, flags: 22, gap: 9, bottom: 36};
const NARROWEST_S = 0.5, FLAG_MARGIN_S = 0.15, LOOPED_BEATS = 2, GAIN_STEP_DB = 3, GAIN_RANGE_DB = [-24, 42];
const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

// Text goes in as text, never as markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function keyButton(label, key, action) {
  const button = element("button", {type: "button", onclick: action}, label, " ", element("kbd", {}, key));
  button.onmousedown = event => event.preventDefault();  // with the focus, it would take Space and Enter
  return button;
}

class Viewer {
  constructor(root) {
    this.player = new Player(() => this.redraw());
    this.canvas = element("canvas", {tabIndex: 0, role: "application", ariaLabel: "The recording: use the arrow keys"});
    this.status = element("p", {className: "picked", role: "status"});
    this.gain = element("input", {type: "range", min: GAIN_RANGE_DB[0], max: GAIN_RANGE_DB[1], value: 0, step: GAIN_STEP_DB});
    this.gain.oninput = () => this.listen(+this.gain.value, this.player.raised);
    this.gain.onpointerup = () => this.canvas.focus({preventScroll: true});
    this.gainText = element("output", {}, "0 dB");
    this.buttons = {
      play: keyButton("Play", "Space", () => this.togglePlay()),
      beat: keyButton("Hear beat", "B", () => this.hearBeat()),
      loop: keyButton("Loop", "R", () => this.toggleLoop()),
      raise: keyButton("Raise pitch", "P", () => this.listen(this.player.gainDb, !this.player.raised)),
    };
    this.hearing = element("span", {}, ...Object.values(this.buttons),
      element("label", {}, "Gain ", element("kbd", {}, "↑↓"), this.gain, this.gainText));
    const zooming = element("span", {}, keyButton("Zoom in", "+", () => this.zoom(0.5)),
      keyButton("out", "−", () => this.zoom(2)), keyButton("fit", "0", () => this.look(...this.home)));
    root.classList.add("viewer");
    root.append(element("div", {className: "tools"}, this.hearing, zooming), this.canvas, this.status);
    this.show({span_s: [0, 1], beats: []});
    this.watchPointer();
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
  }

  // `span_s` is all that can be looked at, and `home_s` what is shown first.
  show({sound, ridge, span_s, home_s = span_s, beats, traces = [], styles, threshold, marks = [], flags = []}) {
    let samples = null;
    if (sound) {
      const counts = new Int16Array(decodeBytes(sound.samples).buffer);
      samples = {start_s: sound.start_s, rate_hz: sound.rate_hz, samples: new Float32Array(counts.length)};
      for (let n = 0; n < counts.length; n++) samples.samples[n] = counts[n] / sound.unit;
    }
    this.player.load(samples);
    this.envelope = samples && envelopeOf(samples);
    this.lanes = traces.map(traceLane);
    if (sound) this.lanes.push(waveLane(this.envelope), spectrogramLane(sound.spectrogram));
    if (beats.length) this.lanes.push(beatLane(beats, styles, threshold));
    this.ridge = null;
    this.showRidge(ridge);
    Object.assign(this, {span: span_s, home: home_s, window: home_s, beats, marks, flags});
    Object.assign(this, {selected: null, stretch: null, shaded: null, resume_s: null});
    this.hearing.hidden = !sound;
    this.status.textContent = beats.length ? "Click a beat, or use the left and right arrow keys." : "";
    this.redraw();
  }

  // Puts the ridge's lane above the beats', or with no `ridge` takes it away.
  showRidge(ridge) {
    this.lanes = this.lanes.filter(lane => lane !== this.ridge);
    this.ridge = ridge ? ridgeLane(ridge) : null;
    if (ridge) this.lanes.splice(-1, 0, this.ridge);
    this.redraw();
  }

  // A mark is {time_s, label, colour, dashed, side}; `shaded` is the first and last of a run of beats.
  mark(marks, shaded) {
    Object.assign(this, {marks, shaded});
    this.redraw();
  }

  // A tap comes before its pulse's peak, so a beat's own stretch of time leans early.
  cell(index) {
    const [before, at, after] = [-1, 0, 1].map(step => this.beats[index + step]?.time_s);
    const since_s = at - before || after - at || 1, until_s = after - at || since_s;
    return [at - Math.min(0.6 * since_s, 0.6), at + Math.min(0.4 * until_s, 0.4)];
  }

  beatAt(time_s) {
    const distances = this.beats.map((_, index) => Math.abs(clamp(time_s, ...this.cell(index)) - time_s));
    return distances.length ? distances.indexOf(Math.min(...distances)) : null;
  }

  select(index, {hear = true} = {}) {
    if (!this.beats.length) return;
    this.selected = index = clamp(index, 0, this.beats.length - 1);
    const {time_s, text} = this.beats[index];
    this.status.textContent = `Beat ${index + 1} at ${time_s.toFixed(2)} s${text ? ", " + text : ""}`;
    if (hear) {
      this.reveal(time_s);
      this.hearBeat();
    }
    this.redraw();
  }

  step(count) {
    this.select(this.selected === null ? this.beatAt(this.window[0]) : this.selected + count);
  }

  hearBeat() {
    this.resume_s = this.stretch = null;
    if (this.selected !== null) this.player.play(...this.cell(this.selected));
  }

  playFrom(time_s) {
    this.player.play(time_s, Infinity, {follow: true});
  }

  togglePlay() {
    const {playing, now_s} = this.player;
    if (playing?.follow) {
      this.resume_s = now_s;
      return this.player.stop();
    }
    this.playFrom(this.resume_s ?? (this.selected === null ? this.window[0] : this.cell(this.selected)[0]));
  }

  // Loops the stretch that was dragged out, or else the beats round the selected one, or else all in view.
  toggleLoop() {
    if (this.player.playing?.loop) return this.player.stop();
    const edge = (step, side) => this.cell(clamp(this.selected + step, 0, this.beats.length - 1))[side];
    const near = this.selected === null ? this.window : [edge(-LOOPED_BEATS, 0), edge(LOOPED_BEATS, 1)];
    this.player.play(...this.stretch ?? near, {loop: true, follow: true});
  }

  listen(gainDb, raised) {
    this.player.set(this.gain.value = clamp(gainDb, ...GAIN_RANGE_DB), raised);
    this.gainText.textContent = `${this.player.gainDb} dB`;
    this.redraw();
  }

  look(from_s, to_s) {
    const [start_s, end_s] = this.span, width_s = Math.min(to_s - from_s, end_s - start_s);
    from_s = clamp(from_s, start_s, end_s - width_s);
    this.window = [from_s, from_s + width_s];
    this.redraw();
  }

  pan(share) {
    const [from_s, to_s] = this.window, by_s = share * (to_s - from_s);
    this.look(from_s + by_s, to_s + by_s);
  }

  zoom(factor, about_s = this.beats[this.selected]?.time_s) {
    const [from_s, to_s] = this.window;
    if (!(about_s >= from_s && about_s <= to_s)) about_s = (from_s + to_s) / 2;
    factor = Math.max(factor, NARROWEST_S / (to_s - from_s));
    this.look(about_s - factor * (about_s - from_s), about_s + factor * (to_s - about_s));
  }

  reveal(time_s) {
    const [from_s, to_s] = this.window, share = (time_s - from_s) / (to_s - from_s);
    if (share < 0 || share > 1) this.pan(share - (share < 0 ? 0.75 : 0.25));
  }

  // For a page that has no keys of its own: they work wherever the focus is, but in a control.
  takeKeys() {
    document.addEventListener("keydown", event => {
      const isPress = event.key === " " && event.target.matches("button, summary");
      if (!isPress && !event.target.matches("input, select, textarea")) this.press(event);
    });
  }

  // Returns whether the key was the viewer's.
  press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey) return false;
    const beats = event.shiftKey ? 5 : 1, {gainDb, raised} = this.player;
    const action = {
      arrowleft: () => this.step(-beats), arrowright: () => this.step(beats),
      home: () => this.select(0), end: () => this.select(Infinity),
      arrowup: () => this.listen(gainDb + GAIN_STEP_DB, raised), arrowdown: () => this.listen(gainDb - GAIN_STEP_DB, raised),
      " ": () => this.togglePlay(), b: () => this.hearBeat(), r: () => this.toggleLoop(), p: () => this.listen(gainDb, !raised),
      "+": () => this.zoom(0.5), "=": () => this.zoom(0.5), "-": () => this.zoom(2), 0: () => this.look(...this.home),
      ",": () => this.pan(-0.25), ".": () => this.pan(0.25),
    }[event.key.toLowerCase()];
    if (!action) return false;
    event.preventDefault();
    action();
    return true;
  }

  get width() {
    return Math.max(this.canvas.clientWidth - MARGIN.left - MARGIN.right, 1);
  }

  x(time_s, [from_s, to_s] = this.window) {
    return MARGIN.left + this.width * (time_s - from_s) / (to_s - from_s);
  }

  timeAt(x, [from_s, to_s] = this.window) {
    return from_s + (x - MARGIN.left) / this.width * (to_s - from_s);
  }

  watchPointer() {
    const {canvas} = this;
    let drag = null;
    const centreOn = x => this.pan((this.x(this.timeAt(x, this.span)) - MARGIN.left) / this.width - 0.5);
    canvas.onpointerdown = event => {
      if (event.button) return;
      canvas.setPointerCapture(event.pointerId);
      drag = {x: event.offsetX, time_s: this.timeAt(event.offsetX), loops: event.shiftKey, moved: false};
      drag.inOverview = event.offsetY < MARGIN.overview;
      if (drag.inOverview) centreOn(event.offsetX);
    };
    canvas.onpointermove = ({offsetX}) => {
      if (!drag || !(drag.moved ||= Math.abs(offsetX - drag.x) > 4)) return;
      if (drag.inOverview) centreOn(offsetX);
      else if (drag.loops) this.stretch = [drag.time_s, this.timeAt(offsetX)].sort((a, b) => a - b);
      else this.pan((this.x(drag.time_s) - offsetX) / this.width);
      this.redraw();
    };
    canvas.onpointercancel = () => drag = null;
    canvas.onpointerup = ({offsetY}) => {
      const ended = drag;
      drag = null;
      if (!ended || ended.inOverview) return;
      if (ended.moved) return ended.loops && this.player.play(...this.stretch, {loop: true, follow: true});
      if (offsetY > canvas.clientHeight - MARGIN.bottom || !this.beats.length) this.playFrom(ended.time_s);
      else this.select(this.beatAt(ended.time_s));
    };
    canvas.ondblclick = event => this.playFrom(this.timeAt(event.offsetX));
    canvas.addEventListener("wheel", event => {
      const unit = event.deltaMode ? 30 : 1, isSideways = event.shiftKey || Math.abs(event.deltaX) > Math.abs(event.deltaY);
      if (isSideways) this.pan(unit * (event.deltaX || event.deltaY) / this.width);
      else if (event.ctrlKey || document.activeElement === canvas) this.zoom(1.003 ** (unit * event.deltaY), this.timeAt(event.offsetX));
      else return;  // the page scrolls
      event.preventDefault();
    }, {passive: false});
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.follow();
      this.draw();
      if (this.player.playing) this.redraw();
    });
  }

  // While the sound plays on, the selected beat is the one last heard.
  follow() {
    const {playing, now_s, raised} = this.player;
    this.buttons.play.ariaPressed = Boolean(playing?.follow && !playing.loop);
    this.buttons.loop.ariaPressed = Boolean(playing?.loop);
    this.buttons.raise.ariaPressed = raised;
    if (!playing?.follow) return;
    const heard = this.beats.findLastIndex(beat => beat.time_s - 0.1 <= now_s && beat.time_s >= playing.from_s);
    if (heard >= 0 && heard !== this.selected) this.select(heard, {hear: false});
    // The view turns with the sound, unless it was moved away.
    const [from_s, to_s] = this.window;
    if (!playing.loop && now_s > to_s && now_s < to_s + 0.25) this.pan(0.9);
    else if (!playing.loop && now_s < playing.from_s + 0.1 && (now_s < from_s || now_s > to_s)) this.reveal(now_s);
  }

  draw() {
    const {canvas} = this, pen = canvas.getContext("2d"), scale = devicePixelRatio, height = canvas.clientHeight;
    Object.assign(canvas, {width: Math.round(canvas.clientWidth * scale), height: Math.round(height * scale)});
    if (!this.lanes.length) return;
    pen.scale(scale, scale);
    Object.assign(pen, {font: "12px system-ui, sans-serif", textBaseline: "middle"});
    const top = MARGIN.overview + MARGIN.flags, bottom = height - MARGIN.bottom, {left} = MARGIN, {width} = this;
    const shade = (from_s, to_s, colour) => {
      const [from, to] = [from_s, to_s].map(time_s => clamp(this.x(time_s), left, left + width));
      pen.fillStyle = colour;
      pen.fillRect(from, top, to - from, bottom - top);
    };
    if (this.shaded) shade(this.cell(this.shaded[0])[0], this.cell(this.shaded[1])[1], GREEN + "1c");
    this.drawLanes(pen, top, bottom);
    this.flags.forEach(({label, span_s: [from_s, to_s]}, number) => {  // findings that have a time
      if (to_s < this.window[0] || from_s > this.window[1]) return;
      shade(from_s - FLAG_MARGIN_S, to_s + FLAG_MARGIN_S, "#e69f0030");
      write(pen, label, clamp(this.x((from_s + to_s) / 2), left, left + width), top + 9 + 14 * (number % 3), "center", INK);
    });
    this.drawOverview(pen);
    for (const tick of ticksBetween(...this.window, width / 70)) {
      write(pen, tick, this.x(tick), bottom + 13, "center");
      pen.fillRect(this.x(tick) - 0.5, bottom, 1, 4);
    }
    write(pen, "Time (s)", left + width / 2, bottom + 29, "center");

    const {playing, now_s} = this.player, looped = playing?.loop ? [playing.from_s, playing.to_s] : null;
    if (this.stretch ?? looped) shade(...this.stretch ?? looped, "#e69f0038");
    if (this.selected !== null) shade(...this.cell(this.selected), "#56b4e940");
    for (const mark of this.marks) this.drawMark(pen, mark, top, bottom);
    if (playing) this.drawMark(pen, {time_s: now_s, colour: BLUE}, top, bottom);
  }

  drawLanes(pen, top, bottom) {
    const shares = this.lanes.reduce((sum, lane) => sum + lane.share, 0);
    const perShare = (bottom - top - MARGIN.gap * (this.lanes.length - 1)) / shares;
    for (const lane of this.lanes) {
      const box = {left: MARGIN.left, width: this.width, top: Math.round(top), height: Math.round(lane.share * perShare)};
      pen.strokeStyle = RULE;
      pen.strokeRect(box.left - 0.5, box.top - 0.5, box.width + 1, box.height + 1);
      lane.draw(pen, box, this);
      writeUpright(pen, lane.label, 14, box);
      top += lane.share * perShare + MARGIN.gap;
    }
  }

  // The whole recording in a strip, with the part in view.
  drawOverview(pen) {
    const box = {left: MARGIN.left, width: this.width, top: 1, height: MARGIN.overview - 4};
    const [from, to] = this.window.map(time_s => this.x(time_s, this.span));
    pen.fillStyle = "#eef1f5";
    pen.fillRect(box.left, box.top, box.width, box.height);
    if (this.envelope) drawEnvelope(pen, box, this.envelope, this.span, value => box.top + box.height * (0.5 - value / 3), "#8a8f98");
    pen.strokeStyle = BLUE;
    pen.strokeRect(from, box.top, to - from, box.height);
  }

  drawMark(pen, {time_s, label = "", colour = ORANGE, dashed = false, side = "center"}, top, bottom) {
    const x = this.x(time_s);
    if (x < MARGIN.left || x > MARGIN.left + this.width) return;
    pen.save();
    Object.assign(pen, {strokeStyle: colour, lineWidth: 1.5, font: "600 12px system-ui, sans-serif"});
    pen.setLineDash(dashed ? [5, 4] : []);
    pen.stroke(new Path2D(`M${x} ${top - 3}V${bottom}`));
    write(pen, label, x, top - 11, {left: "right", right: "left", center: "center"}[side], colour);
    pen.restore();
  }
}
