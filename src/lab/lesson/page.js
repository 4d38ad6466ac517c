// Shows frames that the program has drawn, and sends it what the user does. It knows no RAID.

/**
 * These mirror script.rs, play.rs and costs.rs.
 * @typedef {{level: string, members: number, unit: number, layout: string, mode: string}} Setup
 * @typedef {{placed: number, others: number}} Moment
 * @typedef {{action: string | object, cut: Moment | null}} Move
 * @typedef {{setup: Setup, moves: Move[], from: number}} Script
 * @typedef {{stripe: string, why: string, offers: {cost: string, chosen: boolean}[]}} Costs
 * @typedef {{index: number, title: string, text: string, svg: string, costs: Costs[],
 *   moment: Moment, off: boolean, degraded: boolean}} Frame
 * @typedef {{title: string, text: string, script: Script, frames: Frame[]}} Chapter
 */

const STEP_TIME = 1400;
/** Enough for a write, its cut, a failure, a start and a read. */
const REPLAYED_MOVES = 5;
const OWN = "own";
const OWN_TEXT =
  "Write a block and step through it. Cut the power at any step, and click a disk's name to fail " +
  "it. Switching the log on or off repeats all that you have done.";

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 */
function find(id, kind) {
  const found = document.getElementById(id);
  if (!(found instanceof kind)) throw new Error(`the page has no ${id}`);
  return found;
}

/** @param {string} id */
const part = (id) => find(id, HTMLElement);
/** @param {string} id */
const menu = (id) => find(id, HTMLSelectElement);

/** @type {{live: boolean, layouts: string[], chapters: Chapter[]}} */
const lesson = JSON.parse(part("lesson").textContent ?? "");
const stage = part("stage");

let { setup, moves } = lesson.chapters[0].script;
let frames = lesson.chapters[0].frames;
let at = 0;
/** The place on the disks that Tab leads to. Row -1 is a disk's name. */
let cursor = { slot: 0, row: 0 };
/** @type {{from: number, to: number} | null} Blocks that are being dragged over. */
let marked = null;
/** @type {number | undefined} */
let player;
/** Requests go one at a time, each from where the last one left the array. */
let queue = Promise.resolve();

/**
 * A button that has the focus would lose it if it were disabled outright.
 * @param {string} id
 * @param {boolean} enabled
 */
function enable(id, enabled) {
  part(id).setAttribute("aria-disabled", String(!enabled));
}

/** The chapter that Next leads to from this one's last step. */
function nextChapter() {
  const next = menu("chapter").selectedIndex + 1;
  return at === frames.length - 1 && next < menu("chapter").length ? next : null;
}

/** @param {Costs[]} all */
function showCosts(all) {
  const body = find("offers", HTMLTableSectionElement);
  body.replaceChildren();
  for (const { stripe, offers, why } of all) {
    const row = body.insertRow();
    row.append(Object.assign(document.createElement("th"), { textContent: stripe }));
    for (const { cost, chosen } of offers) {
      const textContent = chosen ? `✓ ${cost}` : cost;
      Object.assign(row.insertCell(), { textContent, className: chosen ? "chosen" : "" });
    }
    const reason = Object.assign(body.insertRow(), { className: "why" });
    Object.assign(reason.insertCell(), { colSpan: 4, textContent: why });
  }
  part("costs").hidden = all.length === 0;
}

function places() {
  return [...stage.querySelectorAll("g[data-slot]")].filter((it) => it instanceof SVGElement);
}

/** @param {{slot: number, row: number}} wanted */
function placeAt({ slot, row }) {
  return places().find(({ dataset }) => dataset.slot === `${slot}` && dataset.row === `${row}`);
}

function showMarks() {
  const current = placeAt(cursor) ?? places()[0];
  for (const place of places()) {
    const block = Number(place.dataset.block);
    const isMarked = marked !== null && (block - marked.from) * (block - marked.to) <= 0;
    place.classList.toggle("marked", isMarked);
    place.setAttribute("role", lesson.live ? "button" : "img");
    if (lesson.live) place.setAttribute("tabindex", place === current ? "0" : "-1");
  }
}

/** @param {number} wanted */
function show(wanted) {
  at = Math.max(0, Math.min(wanted, frames.length - 1));
  const frame = frames[at];
  const hadFocus = stage.contains(document.activeElement);
  // The program has escaped every text in the picture.
  stage.innerHTML = frame.svg;
  // Many disks scroll sideways before their text gets too small to read.
  const width = Number(stage.firstElementChild?.getAttribute("width"));
  stage.style.setProperty("--least-width", `${0.7 * width}px`);
  showMarks();
  if (hadFocus) placeAt(cursor)?.focus();
  part("title").textContent = `${frame.title}.`;
  part("text").textContent = frame.text;
  part("error").textContent = "";
  part("count").textContent = `${at + 1} of ${frames.length}`;
  part("next").textContent = nextChapter() === null ? "Next ▶" : "Next chapter ▶";
  part("power").textContent = frame.off ? "Power on" : "Cut the power here";
  const hasMore = at < frames.length - 1;
  enable("back", at > 0);
  enable("next", hasMore || nextChapter() !== null);
  enable("end", hasMore);
  enable("rebuild", frame.degraded);
  enable("scrub", setup.mode !== "bare");
  enable("drain", setup.mode === "cache");
  showCosts(frame.costs);
  // At the first step, the chapter's text has yet to be read.
  if (at > 0) uncoverStage();
}

/** On a narrow screen the stepper stays in sight, and may lie over the foot of the picture. */
function uncoverStage() {
  const stepper = part("stepper");
  const covered = stage.getBoundingClientRect().bottom - stepper.getBoundingClientRect().top;
  if (getComputedStyle(stepper).position === "sticky" && covered > 0) scrollBy(0, covered);
}

function pause() {
  clearInterval(player);
  player = undefined;
  part("play").textContent = "Play";
}

function playOrPause() {
  if (player !== undefined) return pause();
  show(at === frames.length - 1 ? 0 : at + 1);
  part("play").textContent = "Pause";
  player = setInterval(() => (at === frames.length - 1 ? pause() : show(at + 1)), STEP_TIME);
}

/** @param {number} wanted */
function stepTo(wanted) {
  pause();
  show(wanted);
}

function stepOn() {
  const next = nextChapter();
  if (next === null) stepTo(at + 1);
  else open(next);
}

function showSetup() {
  for (const [id, value] of Object.entries(setup)) menu(id).value = String(value);
  menu("layout").disabled = !["5", "6", "50", "60"].includes(setup.level);
}

/** @returns {Setup} */
function chosenSetup() {
  const [level, members, unit, layout, mode] = ["level", "members", "unit", "layout", "mode"].map(
    (id) => menu(id).value,
  );
  return { level, members: Number(members), unit: Number(unit), layout, mode };
}

/** @param {number} index */
function open(index) {
  const chapter = lesson.chapters[index];
  if (!chapter) return startAgain();
  ({ setup, moves } = chapter.script);
  frames = chapter.frames;
  menu("chapter").selectedIndex = index;
  part("about").textContent = chapter.text;
  showSetup();
  stepTo(0);
}

/**
 * @param {Script} script
 * @returns {Promise<Frame[]>}
 */
async function fetchFrames(script) {
  const request = {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(script),
  };
  const response = await fetch("/play", request).catch(() => {
    throw new Error("The lesson's server does not answer. Start `stripewise lesson` again.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/**
 * Has a script played, and goes on from it.
 * @param {() => Script} write
 * @param {(played: Frame[], script: Script) => [Frame[], number]} arrange The frames to keep, and
 *   the one to show.
 */
function request(write, arrange) {
  const run = async () => {
    pause();
    stage.setAttribute("aria-busy", "true");
    const script = write();
    const [kept, shown] = arrange(await fetchFrames(script), script);
    ({ setup, moves } = script);
    frames = kept;
    menu("chapter").value = OWN;
    part("about").textContent = OWN_TEXT;
    showSetup();
    show(shown);
  };
  queue = queue
    .then(run)
    .catch((error) => void (part("error").textContent = error.message))
    .finally(() => stage.removeAttribute("aria-busy"));
}

/**
 * Adds a move after the one on show, in place of any later ones.
 * @param {Move["action"]} action
 */
function act(action) {
  const write = () => {
    const from = frames[at].index + 1;
    return { setup, from, moves: [...moves.slice(0, from), { action, cut: null }] };
  };
  request(write, (played, { from }) => {
    const earlier = frames.filter((frame) => frame.index < from);
    return [[...earlier, ...played], earlier.length];
  });
}

function cutPower() {
  const write = () => {
    const { index, moment } = frames[at];
    const cut = { action: moves[index].action, cut: moment };
    return { setup, from: index, moves: [...moves.slice(0, index), cut] };
  };
  request(write, (played) => {
    const kept = [...frames.slice(0, at + 1), ...played.slice(-1)];
    return [kept, kept.length - 1];
  });
}

function startAgain() {
  const write = () => ({ setup: chosenSetup(), from: 0, moves: [{ action: "look", cut: null }] });
  request(write, (played) => [played, 0]);
}

/** Repeats the moves so far with the log as it is now set, and shows how they end. */
function switchLog() {
  const write = () => {
    const made = moves.slice(0, frames[at].index + 1);
    const from = Math.max(0, made.length - REPLAYED_MOVES);
    return { setup: { ...setup, mode: menu("mode").value }, moves: made, from };
  };
  request(write, (played) => [played, played.length - 1]);
}

/** @param {SVGElement} place */
function activate(place) {
  const [slot, row] = [Number(place.dataset.slot), Number(place.dataset.row)];
  const tool = document.querySelector("[name=tool]:checked")?.getAttribute("value") ?? "write";
  const { from, to } = marked ?? { from: blockOf(place), to: blockOf(place) };
  marked = null;
  showMarks();
  if (row < 0) act(place.classList.contains("failed") ? "rebuild" : { fail: slot });
  else if (tool === "rot") act({ rot: { slot, row } });
  else if (from !== null && to !== null) {
    act({ [tool]: { start: Math.min(from, to), end: Math.max(from, to) + 1 } });
  } else part("error").textContent = `A client cannot ${tool} parity. Pick a data block, D.`;
}

/** @param {SVGElement | undefined} place */
function blockOf(place) {
  return place?.dataset.block === undefined ? null : Number(place.dataset.block);
}

/** @param {PointerEvent} event */
function placeUnder({ clientX, clientY }) {
  const under = document.elementFromPoint(clientX, clientY);
  return places().find((place) => place.contains(under));
}

/** @param {SVGElement | undefined} place */
function markTo(place) {
  const block = blockOf(place);
  if (block !== null) marked = { from: marked?.from ?? block, to: block };
  showMarks();
}

function listenToPointer() {
  /** @type {SVGElement | undefined} */
  let pressed;
  const release = () => {
    pressed = undefined;
    marked = null;
    showMarks();
  };
  stage.addEventListener("pointerdown", (event) => {
    release();
    pressed = event.button === 0 ? placeUnder(event) : undefined;
    if (!pressed) return;
    pause();
    cursor = { slot: Number(pressed.dataset.slot), row: Number(pressed.dataset.row) };
    markTo(pressed);
  });
  addEventListener("pointermove", (event) => {
    if (pressed && marked) markTo(placeUnder(event));
  });
  addEventListener("pointerup", (event) => {
    if (pressed && (marked || placeUnder(event) === pressed)) {
      activate(pressed);
      // With the focus left on the disks, the arrow keys would move there and not step.
      part("next").focus({ preventScroll: true });
    }
    release();
  });
  addEventListener("pointercancel", release);
}

/** @type {Record<string, [number, number] | undefined>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @param {KeyboardEvent} event */
function keyOnDisks({ key, shiftKey, target }) {
  if (!(target instanceof SVGElement)) return false;
  cursor = { slot: Number(target.dataset.slot), row: Number(target.dataset.row) };
  const arrow = ARROWS[key];
  if (key === "Enter" || key === " ") {
    activate(target);
  } else if (arrow) {
    const wanted = { slot: cursor.slot + arrow[0], row: cursor.row + arrow[1] };
    if (placeAt(wanted)) cursor = wanted;
    if (shiftKey) [target, placeAt(cursor)].forEach(markTo);
    else marked = null;
    showMarks();
    placeAt(cursor)?.focus();
  } else return false;
  return true;
}

/**
 * Page Up and Page Down are what a presenter's remote sends, so they step wherever the focus is.
 * @param {KeyboardEvent} event
 */
function keyOnPage({ key, target }) {
  const hasOwnArrows = target instanceof HTMLSelectElement || target instanceof HTMLInputElement;
  if (key === "PageDown" || (key === "ArrowRight" && !hasOwnArrows)) stepOn();
  else if (key === "PageUp" || (key === "ArrowLeft" && !hasOwnArrows)) stepTo(at - 1);
  else return false;
  return true;
}

const BUTTONS = {
  back: () => stepTo(at - 1),
  next: stepOn,
  play: playOrPause,
  end: () => stepTo(frames.length - 1),
  power: () => (frames[at].off ? act("power-on") : cutPower()),
  rebuild: () => act("rebuild"),
  scrub: () => act("scrub"),
  burst: () => act("burst"),
  drain: () => act("drain"),
  reset: startAgain,
};
for (const [id, press] of Object.entries(BUTTONS)) {
  part(id).addEventListener("click", () => part(id).ariaDisabled === "true" || press());
}
addEventListener("keydown", (event) => {
  const isPlain = !(event.altKey || event.ctrlKey || event.metaKey);
  if (isPlain && (keyOnDisks(event) || keyOnPage(event))) event.preventDefault();
});
for (const [index, { title }] of lesson.chapters.entries()) {
  menu("chapter").add(new Option(`${index + 1}. ${title}`));
}
lesson.layouts.forEach((name) => menu("layout").add(new Option(name)));
menu("chapter").addEventListener("change", () => open(menu("chapter").selectedIndex));
if (lesson.live) {
  document.body.classList.add("served");
  menu("chapter").add(new Option("Your own array", OWN));
  part("setup").addEventListener("change", ({ target }) => {
    if (target === menu("mode")) switchLog();
    else startAgain();
  });
  listenToPointer();
}
open(0);
