// The connection to the server, and the wiring of the controls.

import * as panel from "./panel.js";
import {Plots} from "./plots.js";

const {byId} = panel;
const FRAME_MS = 45, STATE_MS = 500, SILENCE_MS = 3000;

let socket, plots, building = false, heardMs = 0, askedMs = 0, states = 0, limits = [];
let rig = new URLSearchParams(location.search).get("rig");

function send(message) {
  if (socket.readyState !== WebSocket.OPEN) return false;
  socket.send(JSON.stringify(message));
  return true;
}

function command(fields) {
  if (!send({ask: "command", rig, fields})) panel.showReply({...fields, ok: false, error: "no connection to the dashboard"});
}

function connect() {
  socket = new WebSocket(new URL("socket", location.href.replace(/^http/, "ws")));
  socket.binaryType = "arraybuffer";
  socket.onopen = () => { askState(); askSignals(); };
  socket.onclose = () => { showServerLost(); setTimeout(connect, 2000); };
  socket.onmessage = ({data}) => {
    heardMs = performance.now();
    if (typeof data !== "string") return showSignals(data);
    const message = JSON.parse(data);
    if (message.type === "state") return showState(message);
    panel.showReply(message);
    askState();
  };
}

function showServerLost() {
  panel.showBanner("lost", "DISCONNECTED", "The dashboard's server does not answer. The state of the rig is unknown.");
  if (socket.readyState !== WebSocket.OPEN) panel.enableControls({}, "lost");  // while open, a stop may get through
}

const askState = () => send({ask: "state", rig});

function askSignals() {
  askedMs = performance.now();
  send({ask: "signals", span_s: Number(byId("span").value)});
}

function showSignals(buffer) {
  const asking = socket;
  // Only a page that is being drawn asks for more.
  requestAnimationFrame(() => setTimeout(() => asking === socket && askSignals(), askedMs + FRAME_MS - performance.now()));
  if (building || !plots) return;
  plots.showSignals(buffer, Number(byId("span").value), limits);
  document.body.dataset.frames = plots.frames;
}

async function showState(state) {
  const rigs = Object.entries(state.rigs);
  // The page never moves to another rig by itself: the next click might stop the wrong one.
  if (rig === null && rigs.length) {
    [rig] = rigs.find(([, how]) => how === "running") ?? rigs[0];
    return askState();
  }
  if (state.rig && state.rig !== rig) return;
  if (rig !== null && !Object.hasOwn(state.rigs, rig)) rigs.push([rig, "absent"]);
  panel.setOptions(byId("rig"), rigs.map(([name, how]) => [name, `${name} (${how})`]), rig);
  const [kind, title, reason] = panel.judge(state);
  panel.showBanner(kind, title, reason);
  panel.enableControls(state, kind);
  if (!state.status || building) return;
  if (plots?.modelCount !== state.models.length) {
    building = true;
    try { plots = await Plots.build(state.models.length, plots); } finally { building = false; }
  }
  const stated = state.status.settings?.limits;
  limits = [stated?.min_v, stated?.max_v].filter(Number.isFinite);
  plots.label(state.status.units);
  if (states++ % 3 === 0) plots.showLearning(state.models);
  panel.showModels(state, plots.colours);
  panel.showHealth(state);
  panel.showExcitation(state);
}

function onSubmit(id, act) {
  byId(id).onsubmit = event => { event.preventDefault(); act(event.target); };
}

const chosenModel = () => byId("model").value ? {model: byId("model").value} : {};

for (const button of document.querySelectorAll("[data-command]")) {
  button.onclick = () => command({command: button.dataset.command, ...(button.closest("aside") && chosenModel())});
}
onSubmit("tune", form => {
  const values = [...new FormData(form)].filter(([, text]) => text).map(([key, text]) => [key, Number(text)]);
  command({command: "tune", ...chosenModel(), ...Object.fromEntries(values)});
  form.reset();
});
onSubmit("excite", () => command({command: "excite", excitation: panel.readExcitation()}));
onSubmit("unlock", form => { send({ask: "unlock", password: form.password.value}); form.reset(); });
byId("excite").kind.onchange = panel.showExcitationKeys;
byId("rig").onchange = ({target}) => {
  rig = target.value;
  history.replaceState(null, "", `?rig=${encodeURIComponent(rig)}`);
  askState();
};

panel.enableControls({}, "connecting");
connect();
setInterval(() => {
  // A hidden page's timers are slowed, so only the wait for an answer counts as silence.
  if (socket.awaitedMs > heardMs && performance.now() - socket.awaitedMs > SILENCE_MS) showServerLost();
  if (!(socket.awaitedMs > heardMs) && askState()) socket.awaitedMs = performance.now();
}, STATE_MS);
