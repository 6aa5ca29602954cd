// The banner and the side panel. Whatever comes from the broker is only ever set as text.

import {inUnit} from "./plots.js";

const STALE_S = 2.5;
const LEVELS = {offset_v: ["offset (V)", 0], amplitude_v: ["amplitude (V)", 0]};
const FREQUENCY = {frequency_hz: ["frequency (Hz)", 10]};
const EXCITATIONS = {
  sine: FREQUENCY,
  multitone: {frequencies_hz: ["frequencies (Hz)", "10, 20, 40"]},
  rich: {high_hz: ["up to (Hz)", 100]},
  triangle: FREQUENCY,
  chirp: {start_hz: ["from (Hz)", 1], stop_hz: ["to (Hz)", 50], sweep_s: ["sweep (s)", 5]},
  "fading-sine": {...FREQUENCY, fade_s: ["fade (s)", 2]},
  noise: {high_hz: ["up to (Hz)", 100]},
};
const HEALTH = [
  ["samples", "samples"], ["lost_samples", "lost samples", true], ["rejected_samples", "rejected samples", true],
  ["limited_samples", "limited samples", true], ["dropped_messages", "dropped messages", true],
  ["processing_percent", "load (%)"], ["latency_ms", "latency (ms)"],
];

export const byId = id => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function figure(value) {
  if (typeof value !== "number") return "–";
  return Number.isInteger(value) ? value.toLocaleString("en") : String(Number(value.toPrecision(3)));
}

function swatch(colour) {
  return element("span", {className: "swatch", style: `background: ${colour}`});
}

// Rebuilding an element under the pointer would swallow a click, or close an open list.
function rebuildIfChanged(target, content, build) {
  const key = JSON.stringify(content);
  if (target.shown !== key) { target.shown = key; target.replaceChildren(...build()); }
}

export function setOptions(select, options, value = select.value) {
  rebuildIfChanged(select, options, () => options.map(([key, text]) => new Option(text, key)));
  if (select.value !== value && options.some(([key]) => key === value)) select.value = value;
}

export function showBanner(kind, title, reason) {
  document.body.dataset.state = kind;
  byId("state").textContent = title;
  byId("reason").textContent = reason;
  document.title = `${title} · rtident`;
}

export function judge({trouble, status, silent_s: silentS}) {
  if (trouble) return ["lost", "NO BROKER", trouble];
  if (!status) return ["none", "NO RIG", "No rig has published to this broker yet."];
  const {state, reason, ended} = status;
  if (state === "fault") return ["fault", "FAULT", reason];
  if (state === "offline") return ["offline", "OFFLINE", `${reason}. The state of the drive is unknown.`];
  if (ended) return ["ended", "ENDED", reason];
  if (state === "starting") return ["starting", "STARTING", reason];
  if (silentS > STALE_S) return ["lost", "STALE", `No samples for ${Math.round(silentS)} s. The drive may still be on.`];
  if (state === "stopped") return ["stopped", "STOPPED", reason];
  if (state !== "running") return ["none", "UNKNOWN", reason];
  return ["running", "RUNNING", `${status.device} at ${figure(status.rate_hz)} Hz${reason === "sampling" ? "" : `: ${reason}`}`];
}

export function enableControls({controls, status}, kind) {
  const allowed = controls === "open" && status?.settings?.commands?.enabled !== false && Boolean(status);
  const live = allowed && (kind === "running" || kind === "stopped");
  for (const group of document.querySelectorAll("fieldset")) group.disabled = !live;
  byId("start").disabled = !(live && kind === "stopped");
  // A stop is worth trying in any doubt.
  byId("stop").disabled = byId("emergency").disabled = !allowed || status.ended === true;
  byId("unlock").hidden = controls !== "locked";
  const notice = controls === "none" ? "This page can only watch: the dashboard was started without a password."
    : status?.settings?.commands?.enabled === false ? "This rig takes no commands, not even a stop: see [commands] in its rig file."
    : "";
  Object.assign(byId("notice"), {textContent: notice, hidden: !notice});
}

export function showModels({rig, status, models}, colours) {
  const names = models.map(model => model.name);
  rebuildIfChanged(byId("legend"), names, () => [["measured", "var(--ink)"], ...names.map((name, i) => [name, colours[i]])]
    .map(([name, colour]) => element("span", {}, swatch(colour), name)));
  setOptions(byId("model"), [["", "all models"], ...names.map(name => [name, name])]);
  byId("error-unit").textContent = inUnit("RMSE", status.units?.measured);
  rebuildIfChanged(byId("models"), [rig, names], () => names.map((name, i) => {
    const href = `model/${encodeURIComponent(rig)}/${encodeURIComponent(name)}`;
    const link = element("a", {href, download: "", title: `Download the model file of ${name}`}, "file");
    const cells = [[swatch(colours[i]), name, element("small", {})], [], [], [link]];
    return element("tr", {}, ...cells.map(content => element("td", {}, ...content)));
  }));
  models.forEach(({name, metrics}, i) => {
    const [label, tracking, frozen] = byId("models").rows[i].cells;
    label.lastChild.textContent = status.learning?.[name] === false ? "learning off" : metrics.state ?? "";
    label.lastChild.className = metrics.state_code > 1 ? "alarm" : "";
    [tracking.textContent, frozen.textContent] = [metrics.rmse, metrics.frozen_rmse].map(figure);
  });
  const tuned = status.settings?.models?.[byId("model").value || names.find(name => "mu_w" in Object(status.settings?.models?.[name]))];
  for (const input of byId("tune").querySelectorAll("input")) input.placeholder = tuned?.[input.name] ?? "";
}

export function showHealth({health, positioning, status}) {
  const rows = HEALTH.map(([key, label, counts]) => [label, health[key], counts && health[key] > 0]);
  if ("rmse" in positioning) rows.unshift([inUnit("positioning RMSE", status.units?.measured), positioning.rmse]);
  byId("health").replaceChildren(...rows.flatMap(([label, value, alarm]) =>
    [element("dt", {}, label), element("dd", {className: alarm ? "alarm" : ""}, figure(value))]));
}

let playing = {};

export function showExcitation({rig, status}) {
  playing = Object(status.settings?.excitation);
  const {kind, ...keys} = playing;
  const text = Object.entries(keys).map(([key, value]) => `${key} ${value}`).join(", ");
  byId("playing").textContent = kind ? `${kind}: ${text}` : "none";
  const form = byId("excite");
  if (form.filledFor !== `${rig} ${status.run_id}`) {
    form.filledFor = `${rig} ${status.run_id}`;
    setOptions(form.kind, Object.keys(EXCITATIONS).map(name => [name, name]), kind);
    showExcitationKeys();
  }
}

export function showExcitationKeys() {
  const keys = Object.entries({...LEVELS, ...EXCITATIONS[byId("excite").kind.value]});
  byId("excitation-keys").replaceChildren(...keys.map(([name, [label, usual]]) =>
    element("label", {}, label, element("input", {name, required: true, value: String(playing[name] ?? usual)}))));
}

// What is not a number stays text, for the rig to refuse by name.
export function readExcitation() {
  const number = text => text.trim() && Number.isFinite(Number(text)) ? Number(text) : text;
  return Object.fromEntries([...new FormData(byId("excite"))].map(([key, text]) =>
    [key, key === "frequencies_hz" ? text.trim().split(/[\s,;]+/).map(number) : number(text)]));
}

export function showReply({command, ok, error, files}) {
  const reply = byId("reply");
  const text = ok ? [`${command}: done`, ...(Array.isArray(files) ? files : [])].join("\n") : `${command} failed: ${error}`;
  Object.assign(reply, {textContent: text, hidden: false, className: ok ? "" : "refused"});
  clearTimeout(reply.timer);
  reply.timer = setTimeout(() => { reply.hidden = true; }, ok ? 3000 : 12000);
}
