// Charts over the horizon, and over other axes.

const INK = "#1d2530";
const RULE = "#e6e9ee";
const IS_TOUCH = matchMedia("(pointer: coarse)").matches;
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
};
const ROUND_HOURS = [0.25, 0.5, 1, 2, 3, 4, 6, 12, 24, 48, 168, 336, 720, 1440, 2160];

function baseLayout(more) {
  return {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 10, r: 10, t: 24, b: 10 },
    legend: { orientation: "h", x: 0, y: 0, yref: "container", yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1 },
    dragmode: IS_TOUCH ? false : "zoom", // so that a finger still scrolls the page
    ...more,
  };
}

function valueAxis(title, more = {}) {
  return { title: { text: plain(title), standoff: 6 }, gridcolor: RULE, zerolinecolor: "#9aa4b1", automargin: true, hoverformat: ",.5~r", exponentformat: "none", separatethousands: true, ...more };
}

// Steps are categories, so that a day on which the clocks change has no gap and no overlap.
function timeAxis(content, target, stride = 1) {
  const title = { text: content.isTimed ? "" : "Step", standoff: 4 };
  const points = Math.ceil(content.steps.length / stride);
  return { type: "category", title, ...ticks(content, target, points, stride), ticks: "outside", tickangle: 0, showgrid: false, automargin: true, range: [-0.5, points - 0.5] };
}

// A time marks its step's left edge. `points` is how many are in view.
function ticks(content, target, points, stride) {
  const room = Math.max(2, target.clientWidth / (40 + 7 * content.steps.at(-1).length));
  const round = ROUND_HOURS.map((hours) => hours / content.stepHours / stride);
  const apart = round.find((steps) => Number.isInteger(steps) && steps >= points / room) ?? Math.ceil(points / room);
  const steps = [...content.steps.keys()].filter((step) => step % (apart * stride) === 0);
  return { tickvals: steps.map((step) => step / stride - 0.5), ticktext: steps.map((step) => content.steps[step]) };
}

function keepTicksApart(content, target, stride = 1) {
  target.on("plotly_relayout", () => {
    const axis = target.layout.xaxis;
    const { tickvals, ticktext } = ticks(content, target, axis.range[1] - axis.range[0], stride);
    if (axis.tickvals.length !== tickvals.length) Plotly.relayout(target, { "xaxis.tickvals": tickvals, "xaxis.ticktext": ticktext });
  });
}

const STYLES = {
  line: (series, shape) => ({ mode: series.values.length > 1 ? "lines" : "markers", line: { color: series.colour, width: 2, shape } }),
  log: (series) => STYLES.line(series, "linear"),
  dots: (series, shape) => ({ ...STYLES.line(series), line: { color: series.colour, width: 1.5, dash: "dot", shape } }),
  limit: (series, shape) => ({ ...STYLES.line(series), line: { color: series.colour, width: 1.2, dash: "dash", shape }, marker: { symbol: "line-ew-open", size: 40, color: series.colour } }),
  specks: (series) => ({ mode: "markers", marker: { color: series.colour, size: 4, opacity: 0.4 } }),
  band: (series, shape) => ({ ...STYLES.line(series, shape), fill: series.values.includes(null) ? "none" : "tonexty", fillcolor: "#e9edf2" }),
  stack: (series) => ({ type: "bar", marker: { color: series.colour, line: { width: 0 } } }),
  points: (series) => ({ mode: "markers", marker: { color: series.colour, size: 7, opacity: 0.8 } }),
  column: (series) => STYLES.stack(series),
  bar: (series, _, name) => ({ ...STYLES.stack(series), orientation: "h", x: series.values, y: [name], showlegend: false }),
};

function trace(series, x, shape = "hvh") {
  const name = plain(shortened(series.name));
  return { type: "scatter", name, x, y: series.values, ...STYLES[series.style](series, shape, name) };
}

// The two series have the branches' ends and the buses, as points. `x` has the buses' values.
function drawValuesOnGrid(chart, target) {
  const [branches, buses] = chart.series.map((series) => ({ type: "scatter", x: series.values.map(([x]) => x), y: series.values.map(([, y]) => y) }));
  const sorted = [...chart.x].sort((a, b) => a - b);
  const cmax = Math.min(sorted.at(-1), 3 * sorted[sorted.length >> 1] || Infinity); // so that a few strong buses do not hide the rest
  const marker = { color: chart.x, cmin: sorted[0], cmax, colorscale: "Viridis", size: 9, colorbar: { title: { text: chart.unit }, thickness: 12 } };
  const text = chart.labels.map((label, at) => `${Number(chart.x[at].toPrecision(4))} ${chart.unit}: ${plain(label)}`);
  const traces = [
    { ...branches, mode: "lines", line: { color: chart.series[0].colour, width: 1 }, hoverinfo: "skip" },
    { ...buses, mode: "markers", marker, text, hoverinfo: "text" },
  ];
  return Plotly.newPlot(target, traces, baseLayout({ showlegend: false, hovermode: "closest", xaxis: { visible: false }, yaxis: { visible: false } }), CONFIG);
}

async function drawChart(content, chart, target) {
  if (chart.series[0].style === "map") return drawValuesOnGrid(chart, target);
  const x = chart.x?.map((value) => (typeof value === "string" ? plain(value) : value));
  const times = content.steps.filter((_, step) => step % chart.stride === 0);
  const style = chart.series[0].style;
  const layout = baseLayout({
    hovermode: "x unified",
    showlegend: true,
    barmode: style === "column" ? "group" : "relative",
    bargap: style === "stack" && !x ? 0 : 0.2,
    xaxis: x ? valueAxis(chart.x_title, { showgrid: false }) : timeAxis(content, target, chart.stride),
    yaxis: valueAxis(chart.unit, style === "log" ? { type: "log", exponentformat: "power" } : {}),
  });
  if (style === "bar") {
    const yaxis = { type: "category", autorange: "reversed", automargin: true };
    Object.assign(layout, { hovermode: "y", xaxis: valueAxis(chart.unit), yaxis });
  }
  const traces = chart.series.map((series) => trace(series, x ?? times, x ? "linear" : "hvh"));
  if (chart.from_zero) layout.yaxis.rangemode = "tozero";
  if (style === "points") {
    layout.hovermode = "closest";
    for (const points of traces) points.text = chart.labels.map(plain);
  }
  await Plotly.newPlot(target, traces, layout, CONFIG);
  if (!x) keepTicksApart(content, target, chart.stride);
}
