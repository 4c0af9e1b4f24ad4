// The observer's page: the list of recordings, the marks, and undo.

const NO_MARKS = {first: null, last: null, phase_iv: null, unreadable: null};
const MARKS = {first: "First", phase_iv: "IV", last: "Last"};
const REASONS = ["No sounds", "Too noisy", "Sounds from the very start", "Sounds to the very end", "Movement or irregular pulse"];
const ORIGINS = {
  typed: "Your table holds a typed reading of this recording. It stands unless you mark both ends or call it unreadable.",
  edited: "Your table's reading is not the one at these marks, as if it was edited. An edited pressure stands unless you move its mark.",
  stale: "You labelled this recording with other options, such as another --rate.",
};
const UNSAVED = "#b3261e", SAVING = "#8a8f98";
const DONE = ["readable", "unreadable"], POLL_MS = 1500, SLOW_MS = 1000;
const byId = id => document.getElementById(id);
const viewer = new Viewer(byId("viewer"));
const steps = {undo: [], redo: []}, listItems = new Map();
let listing = null;
let current = null;  // the open recording's state, as the server gave it and the observer changed it since
let opening = null;  // the recording that is on its way
let lastSave = Promise.resolve(true), unanswered = 0;
let wantsRidge = false;

function tell(text, urgent = false) {
  byId("notice").textContent = text;
  byId("notice").className = urgent ? "urgent" : "";
}

const isToDo = task => !DONE.includes(task.status) && task.status !== "error";

// The tasks still to do, starting after the open one.
function toDo() {
  const at = listing.tasks.findIndex(task => task.id === current?.id);
  return [...listing.tasks.slice(at + 1), ...listing.tasks.slice(0, Math.max(at, 0))].filter(isToDo);
}

async function refreshList() {
  listing = await server.listing();
  const {tasks} = listing, list = byId("tasks"), count = (...statuses) => tasks.filter(task => statuses.includes(task.status)).length;
  byId("observer").textContent = listing.observer;
  byId("mode").textContent = listing.assisted ? "assisted by a model" : "blind";
  Object.assign(byId("table-notes"), {textContent: listing.notes.join(" "), hidden: !listing.notes.length});
  const possible = tasks.length - count("error"), failed = count("error") ? `; ${count("error")} cannot be read` : "";
  byId("count").textContent = `${count(...DONE)} of ${possible} done${failed}`;
  Object.assign(byId("progress"), {max: possible || 1, value: count(...DONE)});
  byId("subjects").replaceChildren(...listing.subjects.map(value => element("option", {value})));
  tasks.forEach((task, place) => {
    if (!listItems.has(task.id)) listItems.set(task.id, element("li", {}, element("button", {onclick: reporting(() => openTask(task.id))})));
    const item = listItems.get(task.id), button = item.firstChild, shown = JSON.stringify(task);
    if (list.children[place] !== item) list.insertBefore(item, list.children[place]);
    if (item.shown === shown) return;
    item.shown = shown;
    button.title = button.dataset.status = task.status;
    const remark = task.error ?? (task.is_left_out && DONE.includes(task.status) && "left out at the start");
    button.replaceChildren(task.name, remark ? element("small", {}, remark) : "");
  });
}

function showMarks() {
  const isProposed = isProposal(), marks = isProposed ? current.proposal : current.marks;
  const set = Object.keys(MARKS).filter(name => marks[name] !== null);
  const isUnsaved = name => !isProposed && marks[name] !== current.saved[name];
  const hasFailed = current.hasFailed && Object.keys(NO_MARKS).some(isUnsaved);
  viewer.mark(set.map(name => ({
    // The line stands at the beat's outer edge, so that it does not hide the tap.
    time_s: viewer.cell(marks[name])[name === "last" ? 1 : 0],
    label: MARKS[name] + (isProposed ? "?" : hasFailed && isUnsaved(name) ? " (not saved)" : ""),
    side: name === "last" ? "right" : "left",
    colour: isUnsaved(name) ? (hasFailed ? UNSAVED : SAVING) : name === "phase_iv" ? ORANGE : GREEN,
    dashed: isProposed || isUnsaved(name),
  })), ["first", "last"].every(name => marks[name] !== null && !isUnsaved(name)) ? [marks.first, marks.last] : null);
  const lead = hasFailed ? "Not saved. " : isProposed ? "Proposed. " : {typed: "Typed reading. ", edited: "Edited reading. "}[current.origin] ?? "";
  byId("summary").textContent = lead + (marks.unreadable ? `Unreadable: ${marks.unreadable}`
    : set.map(name => `${MARKS[name]}: beat ${marks[name] + 1}.`).join(" "));
  if (document.activeElement !== byId("subject")) byId("subject").value = current.subject;
  byId("subject").readOnly = current.is_subject_fixed;  // not disabled, or what is typed after S would be taken as keys
  byId("subject-note").textContent = subjectNote(current);
}

function subjectNote({subject, is_subject_fixed, other_spellings, other_files_of_subject: others}) {
  if (is_subject_fixed) return "is given by the command";
  if (!subject) return "";
  if (other_spellings.length) return `will be taken as one person with ${other_spellings.join(" and ")}`;
  return others ? `has ${others} other file${others > 1 ? "s" : ""}` : "is new in your table";
}

const isBlank = marks => Object.values(marks).every(mark => mark === null);
const isProposal = () => isBlank(current.marks) && (current.proposal?.first ?? null) !== null;
const isWhole = ({first, last, unreadable}) => Boolean(unreadable) || (first !== null && last !== null);
const isRead = () => isWhole(current.marks) || current.origin === "typed";

function advise() {
  const {origin, marks} = current;
  if (origin === "stale") tell(`${ORIGINS.stale} ${isWhole(marks) ? "Check the marks, and Enter saves them anew." : "Mark it again."}`, true);
  else if (origin) tell(`${ORIGINS[origin]} Enter goes on.`);
  else if (!viewer.beats.length) tell("No heartbeats were found in this sound, so it cannot be marked. U calls it unreadable.");
  else if (isProposal()) tell(`The model proposes these marks, and calls its reading ${current.proposal.quality}. Enter accepts them.`);
  else if (isWhole(current.marks)) tell("Enter goes on to the next recording.");
  else tell("Mark the first sound with F and the last sound with L, or call the recording unreadable with U.");
}

function idle(title, text, urgent) {
  viewer.show({span_s: [0, 1], beats: []});
  ridgeButton.ariaPressed = false;
  document.body.className = "idle";
  byId("name").textContent = title;
  byId("summary").textContent = "";
  tell(text, urgent);
}

// Waits with marking turned off, so that a key meant for the next recording cannot land on the last.
// Gives null if the observer has turned to another one meanwhile.
async function onTheWay(id, promise) {
  const asked = opening = {id}, slow = setTimeout(() => tell("Loading…"), SLOW_MS);
  try {
    const result = await promise;
    return asked === opening ? result : null;
  } finally {
    clearTimeout(slow);
    if (asked === opening) opening = null;
  }
}

function leave() {
  listItems.get(current?.id)?.firstChild.removeAttribute("aria-current");
  byId("saved").textContent = byId("saved").className = "";
  current = null;
}

async function openTask(id) {
  document.activeElement.blur();  // which saves a subject that is being typed
  if (unanswered && !await onTheWay(id, lastSave)) return;
  const loaded = await onTheWay(id, Promise.all([server.view(id), server.state(id)]));
  if (!loaded) return;
  const [view, state] = loaded;
  leave();
  current = {...state, id, saved: state.marks, canMark: Boolean(view)};
  if (view) {
    document.body.className = "";
    byId("name").textContent = state.name;
    viewer.show(view);
    viewer.canvas.focus();
    viewer.select((isProposal() ? state.proposal : state.marks).first ?? 0, {hear: false});
    showMarks();
    advise();
    // Looking back at a finished recording must not record a use of the ridge unasked.
    reporting(showRidge)(wantsRidge && !DONE.includes(state.status));
  } else {
    idle(state.name, `This file cannot be labelled. ${state.error ?? ""} Enter goes on.`, true);
  }
  listItems.get(id).firstChild.ariaCurrent = true;
  listItems.get(id).scrollIntoView({block: "nearest"});
  await refreshList();
  for (const task of toDo().slice(0, 2)) await server.view(task.id);
}

async function showRidge(isShown) {
  const task = current;
  ridgeButton.ariaPressed = task.showsRidge = isShown;
  try {
    const ridge = isShown ? await server.ridge(task.id) : null;
    if (task === current && task.showsRidge === isShown) viewer.showRidge(ridge);
  } catch (error) {
    if (task !== current) return;
    ridgeButton.ariaPressed = task.showsRidge = false;
    throw error;
  }
}

// Shows the change at once, dashed until it is saved. If it is refused, the page says so and shows what is saved instead.
function save(marks, subject = current.subject) {
  const task = Object.assign(current, {marks, subject, hasFailed: false}), earlier = lastSave;
  showMarks();
  advise();
  Object.assign(byId("saved"), {textContent: "Saving…", className: ""});
  unanswered++;
  const saving = server.save(task.id, task).then(async state => {
    await earlier;
    task.saved = state.marks;
    if (saving !== lastSave) return true;
    const isNews = state.origin !== task.origin || state.proposal;
    Object.assign(task, state);
    byId("saved").textContent = "Saved";
    showMarks();
    if (isNews) advise();
    await refreshList().catch(() => {});
    return true;
  }, async error => {
    Object.assign(byId("saved"), {textContent: "Not saved", className: "failed"});
    tell(`Not saved: ${error.message}`, true);
    const state = await server.state(task.id).catch(() => null);
    Object.assign(task, state ? {...state, saved: state.marks} : {status: "to do", hasFailed: true});
    showMarks();
    return false;
  }).finally(() => unanswered--);
  return lastSave = saving;
}

const snapshot = () => ({marks: current.marks, subject: current.subject});

function change(marks, subject = current.subject) {
  const step = {id: current.id, before: snapshot(), after: {marks, subject}};
  steps.undo.push(step);
  steps.redo = [];
  return save(marks, subject).then(isSaved => {
    if (!isSaved) steps.undo = steps.undo.filter(other => other !== step);
    return isSaved;
  });
}

async function retrace(from, to) {
  const step = steps[from].pop();
  if (!step) return tell(`There is nothing to ${from}.`);
  if (step.id !== current?.id) await openTask(step.id);
  if (step.id !== current?.id) return;
  const [expected, wanted] = from === "undo" ? [step.after, step.before] : [step.before, step.after];
  if (Object.keys(NO_MARKS).some(name => current.marks[name] !== expected.marks[name])) {
    return tell(`These marks were changed elsewhere since, so there is nothing to ${from}.`, true);
  }
  steps[to].push(step);
  await save(wanted.marks, step.before.subject === step.after.subject ? current.subject : wanted.subject);
}

// A mark that the new one contradicts is cleared.
function markBeat(name) {
  const beat = viewer.selected;
  if (beat === null) return;
  const {first, last, phase_iv} = isProposal() ? current.proposal : current.marks, marks = {...NO_MARKS, first, last, phase_iv};
  marks[name] = name === "phase_iv" && phase_iv === beat ? null : beat;
  if (marks.first !== null && marks.last !== null && marks.first >= marks.last) marks[name === "first" ? "last" : "first"] = null;
  if (marks.phase_iv !== null && (marks.phase_iv < (marks.first ?? 0) || marks.phase_iv > (marks.last ?? Infinity))) {
    if (name === "phase_iv") return tell("Phase IV lies between the first sound and the last.", true);
    marks.phase_iv = null;
  }
  return change(marks);
}

function askWhy() {
  viewer.player.stop();
  byId("reason").value = "";
  byId("why").showModal();
}

function callUnreadable(reason) {
  byId("why").close();
  viewer.canvas.focus();
  return change({...NO_MARKS, unreadable: reason});
}

function askSubject() {
  byId("subject").focus();
  byId("subject").select();
}

function takeSubject() {
  const subject = byId("subject").value.trim();
  if (current?.canMark && !opening && subject !== current.subject) change(current.marks, subject);
}

async function next() {
  if (current?.canMark) {
    if (isProposal()) change({...NO_MARKS, first: current.proposal.first, last: current.proposal.last});
    if (!isRead()) return tell("Mark both ends with F and L, or press U if it is unreadable. N skips it for now.", true);
    if (!current.subject && !current.marks.unreadable) {
      tell("Whose recording is this? Give one person the same name in all their files, then press Enter.", true);
      return askSubject();
    }
    if (unanswered && !await onTheWay(current.id, lastSave)) return;
    if (!DONE.includes(current.status)) save(current.marks);
    if (unanswered && !await onTheWay(current.id, lastSave)) return;
  }
  await openNext();
}

// Files that turn out to be unreadable are passed over; the list keeps their reasons.
async function openNext() {
  for (let task; task = toDo()[0];) {
    const loaded = await onTheWay(task.id, Promise.all([server.view(task.id)]));
    if (loaded?.[0]) return openTask(task.id);
    if (!loaded || !await onTheWay(task.id, refreshList().then(() => true))) return;
  }
  leave();
  const isAnyDone = listing.tasks.some(task => DONE.includes(task.status));
  if (isAnyDone) idle("All done", `Your marks are in ${listing.table}. Close this tab and stop the command with Ctrl-C, or pick a recording to look at it again.`);
  else idle("No recording can be read", "The list gives the reason for each. Stop the command with Ctrl-C, and start it with the options that they name.", true);
}

function move(step) {
  const at = listing.tasks.findIndex(task => task.id === (opening ?? current)?.id);
  return openTask(listing.tasks.at(at < 0 ? Math.min(step, 0) : (at + step) % listing.tasks.length).id);
}

function reporting(action) {
  return async (...given) => {
    try {
      await action(...given);
    } catch (error) {
      tell(error.message, true);
    }
  };
}

const marking = action => reporting(() => current?.canMark && !opening && action());
// Typing follows these keys. If it has nowhere to go it is caught, so that it is never taken as commands.
const typing = action => reporting(() => current?.canMark && !opening ? action() : byId("not-now").showModal());
const ACTIONS = {
  f: marking(() => markBeat("first")), l: marking(() => markBeat("last")), 4: marking(() => markBeat("phase_iv")),
  u: typing(askWhy), s: typing(askSubject), g: marking(() => showRidge(wantsRidge = !current.showsRidge)),
  delete: marking(() => change(NO_MARKS)), backspace: marking(() => change(NO_MARKS)),
  z: reporting(() => opening || retrace("undo", "redo")), Z: reporting(() => opening || retrace("redo", "undo")),
  n: reporting(() => move(1)), N: reporting(() => move(-1)), pagedown: reporting(() => move(1)), pageup: reporting(() => move(-1)),
  enter: reporting(() => opening || next()), "?": () => byId("help").showModal(),
};

document.addEventListener("keydown", event => {
  const key = event.key?.toLowerCase(), {target} = event;
  if (!listing || !key || document.querySelector("dialog[open]") || target.matches("input:not([type=range])")) return;
  if (target.matches("button") && (key === "enter" || key === " ")) return;
  if (event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z")) return;
  const action = (event.shiftKey && ACTIONS[key.toUpperCase()]) || ACTIONS[key];
  if (!action) return viewer.press(event);
  event.preventDefault();
  if (!event.repeat) action();
});

const ridgeButton = keyButton("Ridge", "G", ACTIONS.g);
byId("marking").append(
  element("span", {}, keyButton("First sound", "F", ACTIONS.f), keyButton("Last sound", "L", ACTIONS.l),
    keyButton("Phase IV", "4", ACTIONS[4]), keyButton("Unreadable", "U", ACTIONS.u), keyButton("Clear", "Delete", ACTIONS.delete)),
  element("span", {}, ridgeButton, keyButton("Undo", "Z", ACTIONS.z), keyButton("Skip", "N", ACTIONS.n), keyButton("Next", "Enter", ACTIONS.enter)),
);
byId("reasons").append(...REASONS.map((reason, n) => keyButton(reason, String(n + 1), () => callUnreadable(reason))));
// Each of these has a key. Within reach of Tab, one would take the Enter that was meant to end a text.
for (const button of document.querySelectorAll("#marking button, #reasons button")) button.tabIndex = -1;
for (const field of document.querySelectorAll("dialog input")) field.onkeydown = event => event.key !== "Tab";
byId("why").onsubmit = () => {
  const typed = byId("reason").value.trim();
  callUnreadable(REASONS.find((_, n) => typed === String(n + 1)) ?? (typed || "no reason given"));
};
byId("subject").onfocus = () => {
  if (!opening) return;
  byId("subject").blur();
  byId("not-now").showModal();
};
byId("subject").onblur = takeSubject;
byId("subject").onkeydown = event => {
  if (event.key !== "Escape" && event.key !== "Tab") return;
  event.preventDefault();
  if (event.key === "Escape") byId("subject").value = current.subject;
  viewer.canvas.focus();
};
byId("subject-form").onsubmit = event => {
  event.preventDefault();
  takeSubject();
  viewer.canvas.focus();
  if (current && isRead()) ACTIONS.enter();
};
addEventListener("pagehide", takeSubject);

// The server reads the files in the background. A model must have heard them all to know the least sure.
async function followSurvey() {
  try {
    await refreshList();
  } catch (error) {
    if (current) throw error;
    setTimeout(reporting(followSurvey), POLL_MS);
    return idle("The list cannot be loaded", error.message, true);
  }
  const waiting = listing.tasks.filter(task => !task.examined), isRanking = listing.assisted && waiting.some(isToDo);
  if (waiting.length) setTimeout(reporting(followSurvey), isRanking ? POLL_MS / 3 : POLL_MS);
  if (current || opening) return;
  if (!isRanking) return openNext();
  idle("The model is listening", `It has ${waiting.filter(isToDo).length} recordings to go. Pick any from the list to begin before it ends.`);
}

document.body.className = "idle";
reporting(followSurvey)();
