// Unpacking what compression.py packed, and helpers for text.

const $ = (id) => document.getElementById(id);
const MISSING = -(2 ** 31);

async function unpack(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackText(id) {
  return new TextDecoder().decode(await unpack($(id).textContent));
}

// Returns a row of values for each step, with NaN where there is none.
async function unpackArray(packed, steps) {
  const bytes = await unpack(packed.data);
  const n = bytes.length / 4;
  const values = new Float64Array(n);
  let count = 0;
  for (let i = 0; i < n; i++) {
    const change = bytes[i] | (bytes[n + i] << 8) | (bytes[2 * n + i] << 16) | (bytes[3 * n + i] << 24);
    count = (count + change) | 0;
    values[i] = count === MISSING ? NaN : count * packed.resolution;
  }
  const row = (_, step) => values.subarray(step * packed.width, (step + 1) * packed.width);
  return Array.from({ length: steps }, row);
}

function extent(rows) {
  let [low, high] = [Infinity, -Infinity];
  for (const row of rows) {
    for (const value of row) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  return low <= high ? [low, high] : [0, 0];
}

// Plotly reads tags and entities in every label, so users' text must have none.
function plain(text) {
  return String(text).replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
}

function shortened(text, most = 44) {
  return text.length > most ? `${text.slice(0, most - 16)}…${text.slice(-15)}` : text;
}

const FORMATS = [2, 3, 4].map(
  (digits) => new Intl.NumberFormat("en", { minimumFractionDigits: digits, maximumFractionDigits: digits }),
);

function figure(value, digits = 2) {
  return Number.isNaN(value) ? "none" : FORMATS[digits - 2].format(Number(value.toFixed(digits)) + 0);
}

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}
