// A field for a position, typed in any notation or tapped on the map.

import { call, path } from "./api.js";
import { describe, el, hint } from "./dom.js";
import { reveal, sketch } from "./map.js";
import { field } from "./sheet.js";
import { state } from "./state.js";

const HELP = "Tap the map, or type degrees, UTM, MGRS or USNG.";

/**
 * The field shows where the node understood the text to be, before anything is saved.
 * @param {string} [value]
 * @returns {{element: Child, hooks: import("./sheet.js").Hooks}}
 */
export function positionField(value = "") {
  const input = el("input", { name: "position", value, required: true, spellcheck: false });
  const reading = hint(HELP);
  /** @type {(tapped: boolean) => Promise<void>} */
  const check = async (tapped) => {
    const typed = input.value;
    const found = await call("GET", path`/v1/coordinates?q=${typed}`).catch(describe);
    if (input.value !== typed || !input.isConnected) return;
    const understood = typeof found !== "string";
    sketch(understood ? [found] : []);
    if (understood && tapped) input.value = found[state.notation];
    else if (understood) reveal(found);
    reading.textContent = understood ? `Marked on the map: ${found.dd}` : typed ? found : HELP;
  };
  input.oninput = () => check(false);
  /** @type {(place: Place) => void} */
  const pick = ({ lat, lon }) => {
    input.value = `${lat.toFixed(6)}, ${lon.toFixed(6)}`;
    check(true);
  };
  return { element: [field("Position", input), reading], hooks: { pick, close: () => sketch([]) } };
}
