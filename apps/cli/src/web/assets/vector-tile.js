// Reads a Mapbox Vector Tile: protocol buffers of layers, features and drawing commands.

/**
 * A feature. Coordinates are shares of the tile's side.
 * @typedef {{layer: string, name: string, kind: string, rings: [number, number][][]}} Shape
 */

const KINDS = ["unknown", "point", "line", "area"];
const [MOVE, CLOSE] = [1, 7];
const text = new TextDecoder();

/**
 * @param {Uint8Array} bytes
 * @returns {Shape[]}
 */
export function decodeTile(bytes) {
  return message(bytes)
    .parts(3)
    .map(message)
    .flatMap((layer) => {
      const [name, extent] = [text.decode(layer.parts(1)[0]), layer.number(5) ?? 4096];
      const nameKey = layer.parts(3).findIndex((key) => text.decode(key) === "name");
      const values = layer.parts(4);
      return layer
        .parts(2)
        .map(message)
        .map((feature) => {
          const tags = feature.parts(2).flatMap(numbers);
          const at = tags.findIndex((key, index) => index % 2 === 0 && key === nameKey);
          const value = at >= 0 && values[tags[at + 1]];
          return {
            layer: name,
            name: value ? text.decode(message(value).parts(1)[0]) : "",
            kind: KINDS[feature.number(3) ?? 0],
            rings: trace(feature.parts(4).flatMap(numbers), extent),
          };
        });
    });
}

/**
 * @param {number[]} commands
 * @param {number} extent
 * @returns {[number, number][][]}
 */
function trace(commands, extent) {
  /** @type {[number, number][][]} */
  const rings = [];
  let [x, y, at] = [0, 0, 0];
  const step = () => (commands[at] >>> 1) ^ -(commands[at++] & 1);
  while (at < commands.length) {
    const [command, repeats] = [commands[at] & 7, commands[at++] >>> 3];
    if (command === CLOSE) rings.at(-1)?.push(rings[rings.length - 1][0]);
    for (let done = 0; command !== CLOSE && done < repeats && at < commands.length; done++) {
      [x, y] = [x + step(), y + step()];
      if (command === MOVE) rings.push([]);
      rings.at(-1)?.push([x / extent, y / extent]);
    }
  }
  return rings;
}

/**
 * A message's fields by number: its nested parts, and its last whole number.
 * @param {Uint8Array} bytes
 * @returns {{parts: (field: number) => Uint8Array[], number: (field: number) => number | undefined}}
 */
function message(bytes) {
  /** @type {Uint8Array[][]} */
  const parts = [];
  /** @type {number[]} */
  const scalars = [];
  const cursor = { at: 0 };
  while (cursor.at < bytes.length) {
    const key = varint(bytes, cursor);
    const [field, type] = [key >>> 3, key & 7];
    if (type === 0) scalars[field] = varint(bytes, cursor);
    const length = type === 2 ? varint(bytes, cursor) : type === 1 ? 8 : type === 5 ? 4 : 0;
    if (type === 2) (parts[field] ??= []).push(bytes.subarray(cursor.at, cursor.at + length));
    cursor.at += length;
  }
  return { parts: (field) => parts[field] ?? [], number: (field) => scalars[field] };
}

/**
 * @param {Uint8Array} bytes
 * @returns {number[]}
 */
function numbers(bytes) {
  const all = [];
  for (const cursor = { at: 0 }; cursor.at < bytes.length; ) all.push(varint(bytes, cursor));
  return all;
}

/**
 * @param {Uint8Array} bytes
 * @param {{at: number}} cursor
 * @returns {number}
 */
function varint(bytes, cursor) {
  for (let [value, weight] = [0, 1]; ; weight *= 128) {
    const byte = bytes[cursor.at++] ?? 0;
    value += (byte & 127) * weight;
    if (byte < 128) return value;
  }
}
