// The table of pins. It shows only while there are any.

import { byId, element, showBytes } from "./common.js";
import { bar, counted, update, withCode } from "./show.js";

const MOST_ROWS = 50;
const LATE = "Raise `--fill-rate`, pin less, or give a later `--by`.";

// Each state has a tone, and a trouble also has its remedy. The worst comes first.
const STATES = {
  late: ["grave", LATE],
  "will be late": ["grave", LATE],
  "does not fit": ["grave", "Remove a pin, or raise the site's `--cache-size`."],
  "client is too old": ["grave", "Upgrade the site's client."],
  "not in the library": ["warn", "Put it back, or end the pin with `xorcast pin remove`."],
  "may be late": ["warn", `It is in time only if pins can be coded with each other. ${LATE}`],
  "site is away": ["warn", "It goes on once the site is back."],
  sending: ["note"],
  waiting: ["quiet"],
  whole: ["good"],
};
const RANKS = Object.keys(STATES);

const showBy = (by) => new Date(by).toLocaleString([], { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });

function pinRow({ pin, site, state, size_bytes, lacking_bytes }) {
  const share = size_bytes ? 1 - lacking_bytes / size_bytes : 0;
  return element(
    "li", {},
    element("span", { className: `badge ${STATES[state][0]}` }, state[0].toUpperCase() + state.slice(1)),
    element("p", { className: "who" }, element("bdi", {}, pin.path || "The whole library"), " at ", element("bdi", {}, site)),
    bar(share, STATES[state][0]),
    element("p", { className: "faint" }, `${Math.floor(100 * share)}% of ${showBytes(size_bytes)}${pin.by ? `, by ${showBy(pin.by)}` : ""}`),
  );
}

export function drawPins({ pins }) {
  const rows = [...pins].sort((a, b) => RANKS.indexOf(a.state) - RANKS.indexOf(b.state));
  const remedies = new Set(rows.map(({ state }) => STATES[state][1]).filter(Boolean));
  const more = rows.length > MOST_ROWS ? [`\`xorcast pin list\` shows ${counted(rows.length - MOST_ROWS, "more row")}.`] : [];
  byId("pins").hidden = !rows.length;
  update(byId("pin-rows"), rows.slice(0, MOST_ROWS).map(pinRow));
  update(byId("pin-notes"), [...remedies, ...more].map((text) => element("p", {}, ...withCode(text))));
}
