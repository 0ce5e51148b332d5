// The grid, with its buses coloured by a layer and its branches by their loading.

const LOADINGS = [
  { from: 0, colour: "#aab3bf", width: 1.5, name: "below 40%" },
  { from: 40, colour: "#5d6877", width: 2.5, name: "40 to 70%" },
  { from: 70, colour: "#e69f00", width: 3.5, name: "70 to 90%" },
  { from: 90, colour: "#c2185b", width: 5, name: "90% and more" },
];
const NO_PRICE = "#8b95a3";
const AT_LIMIT = "#7b1fa2";
const OPEN = { colour: "#c9d0d9", width: 1, dash: "dot", name: "open" };
const OPENED = { colour: "#faf0a8", width: 11, name: "opened" };
const CLOSED = { colour: "#a5e3cb", width: 11, name: "closed" };
const MOST_HOVERED_BRANCHES = 400;
const PLAY_MS = 450;

function wayOf(layout, branch) {
  return layout.ways.map((axis) => axis.slice(layout.wayStarts[branch], layout.wayStarts[branch + 1]));
}

function middleOf(layout, branch) {
  return wayOf(layout, branch).map((axis) => (axis[(axis.length - 1) >> 1] + axis[(axis.length + 1) >> 1]) / 2);
}

class GridMap {
  constructor(content, loading, limit) {
    Object.assign(this, { content, loading, limit, map: content.map, layers: new Layers(content), drawn: Promise.resolve() });
    const peak = (branch) => Math.max(...loading.map((row) => row[branch] || 0));
    const peaks = this.map.branches.map((_, branch) => peak(branch));
    this.hovered = [...peaks.keys()].filter((branch) => peaks[branch] > 0).sort((a, b) => peaks[b] - peaks[a]).slice(0, MOST_HOVERED_BRANCHES);
  }

  // It opens where and when location matters most.
  async start() {
    this.state = { layer: "difference", layout: 0, branch: null, bus: 0, step: 0, phase: this.map.phases[0] ?? "" };
    let most = -1;
    for (const phase of this.map.phases.length ? this.map.phases : [""]) {
      (await this.layers.get("difference", phase)).forEach((row, step) =>
        row.forEach((value, bus) => {
          if (Math.abs(value) > most + 1e-3) [most, this.state] = [Math.abs(value), { ...this.state, phase, step, bus }];
        }),
      );
    }
    this.addControls();
    await this.change({});
    $("map").on("plotly_click", ({ points: [point] }) => {
      this.change(point.data.meta === "bus" ? { bus: point.pointIndex, branch: null } : { branch: this.hovered[point.pointIndex] });
    });
    $("day").on("plotly_click", ({ points: [point] }) => this.change({ step: point.pointIndex }));
    $("carpet")?.on("plotly_click", ({ points: [point] }) => {
      this.change({ bus: point.pointIndex[0], step: point.pointIndex[1], branch: null });
      $("map-section").scrollIntoView({ behavior: "smooth" });
    });
  }

  addControls() {
    const { map, content } = this;
    const choices = {
      layer: [...this.layers.kinds].map(([name, kind]) => [kind.title, name]),
      phase: [...map.phases.map((phase) => [phase, phase]), ["all three", ""]],
      layout: map.layouts.map((layout, place) => [layout.name, place]),
    };
    for (const [id, options] of Object.entries(choices)) {
      $(id).append(...options.map(([text, value]) => new Option(text, value)));
      $(id).value = this.state[id];
      $(id).parentElement.hidden = options.length < 2;
      $(id).addEventListener("change", () => this.change({ [id]: $(id).value }));
    }
    $("step").max = content.steps.length - 1;
    $("step").parentElement.hidden = content.steps.length === 1;
    $("step").addEventListener("input", () => this.change({ step: Number($("step").value) }));
    $("rescale").addEventListener("change", () => this.change({}));
    $("play").addEventListener("click", () => this.playOrPause());
    $("find").addEventListener("input", () => search(this));
    for (const row of document.querySelectorAll("tr[data-step]")) whenChosen(row, () => this.reveal(row.dataset));
    $("key").append("Branch loading:");
    for (const style of [...LOADINGS, OPEN, ...(this.map.movedAt.flat().length ? [OPENED, CLOSED] : [])]) {
      const [entry, sample] = [element("span", style.name), element("i")];
      sample.style.borderTop = `${style.width}px ${style.dash ? "dotted" : "solid"} ${style.colour}`;
      entry.prepend(sample);
      $("key").append(entry);
    }
    $("key").append(element("span", "◇ a limit is reached"), element("span", "□ source"), element("span", "× no price"));
    [...$("key").children].at(-3).style.color = AT_LIMIT;
  }

  reveal({ element: key, step }) {
    const [branch, bus] = placesOf(this.map, key);
    this.change({ step: Number(step), branch: branch < 0 ? null : branch, ...(bus < 0 ? {} : { bus }) });
    $("map-section").scrollIntoView({ behavior: "smooth" });
  }

  async playOrPause() {
    const run = (this.playing = this.playing ? null : Symbol());
    $("play").textContent = run ? "Pause" : "Play";
    while (run && this.playing === run) {
      const step = (this.state.step + 1) % this.content.steps.length;
      await Promise.all([this.change({ step }), new Promise((resume) => setTimeout(resume, PLAY_MS))]);
    }
  }

  // One drawing runs at a time, and those that a later change has overtaken are skipped.
  change(changes) {
    const state = (this.state = { ...this.state, ...changes });
    $("step").value = state.step;
    $("time").textContent = (this.content.isTimed ? "" : "Step ") + this.content.steps[state.step];
    return (this.drawn = this.drawn.then(() => state === this.state && this.draw(state)));
  }

  async draw(state) {
    const [rows, kind] = [await this.layers.get(state.layer, state.phase), this.layers.kinds.get(state.layer)];
    const layout = this.map.layouts[state.layout];
    const scale = this.layers.scale(state.layer, $("rescale").checked ? extent([rows[state.step]]) : rows.extent);
    const traces = [...this.branchTraces(layout, state), ...this.busTraces(layout, state, rows[state.step], kind, scale)];
    const [xaxis, yaxis] = [{ visible: false }, { visible: false, ...(layout.isToScale ? { scaleanchor: "x" } : {}) }];
    const frame = { xaxis, yaxis, showlegend: false, hovermode: "closest", uirevision: layout.name, dragmode: IS_TOUCH ? false : "pan" };
    await Plotly.react($("map"), traces, baseLayout({ ...frame, margin: { l: 4, r: 4, t: 24, b: 4 } }), { ...CONFIG, displayModeBar: true, scrollZoom: false });
    await (state.branch === null ? showBus(this.content, this.layers, state) : showBranch(this.content, this.loading, this.limit, state));
    if ($("carpet") && this.carpetRows !== rows) await this.drawCarpet((this.carpetRows = rows), state, kind);
  }

  branchTraces(layout, { step, branch: chosen }) {
    const { map } = this;
    const open = new Set(map.openAt[step]);
    const lines = new Map([OPENED, CLOSED, OPEN, ...LOADINGS].map((style) => [style, { x: [], y: [] }]));
    map.branches.forEach((_, branch) => {
      const level = LOADINGS.findLast((band) => (this.loading[step][branch] || 0) >= band.from);
      const [style, halo] = open.has(branch) ? [OPEN, OPENED] : [level, CLOSED];
      const [x, y] = wayOf(layout, branch);
      for (const stroke of map.movedAt[step].includes(branch) ? [halo, style] : [style]) {
        lines.get(stroke).x.push(...x, null);
        lines.get(stroke).y.push(...y, null);
      }
    });
    const middles = this.hovered.map((branch) => middleOf(layout, branch));
    const [x, y] = chosen === null ? [[], []] : wayOf(layout, chosen);
    return [
      { x, y, mode: "lines", hoverinfo: "skip", line: { color: "#9fd3f2", width: 16 } },
      ...[...lines].map(([style, points]) => ({ ...points, mode: "lines", hoverinfo: "skip", line: { color: style.colour, width: style.width, dash: style.dash, simplify: false } })),
      {
        x: middles.map((point) => point[0]),
        y: middles.map((point) => point[1]),
        text: this.hovered.map((branch) => `${plain(map.branches[branch])}<br>${figure(this.loading[step][branch])}%`),
        mode: "markers",
        hoverinfo: "text",
        marker: { size: 2, color: "#5d6877", opacity: 0 },
      },
    ];
  }

  busTraces(layout, state, row, kind, scale) {
    const { map } = this;
    const [x, y] = layout.buses;
    const isNarrow = $("map").clientWidth < 520;
    const size = Math.max(4, Math.min(17, (isNarrow ? 62 : 125) / Math.sqrt(x.length)));
    const marks = (buses, marker) => ({ x: buses.map((bus) => x[bus]), y: buses.map((bus) => y[bus]), mode: "markers", hoverinfo: "skip", marker });
    const unpriced = [...row.keys()].filter((bus) => Number.isNaN(row[bus]));
    const binding = map.atLimit[state.step]
      .map((key) => placesOf(this.map, key))
      .map(([branch, bus]) => (branch < 0 ? [x[bus], y[bus]] : middleOf(layout, branch)));
    const diamond = { symbol: "diamond-open", size: size + 12, color: AT_LIMIT, line: { width: 2.5 } };
    const colorbar = { orientation: "h", y: 0, yanchor: "top", thickness: 10, len: isNarrow ? 0.9 : 0.6, outlinewidth: 0, title: { text: plain(kind.unit), side: "top" } };
    const line = { color: "#5d6877", width: size > 6 ? 0.8 : 0.3 };
    return [
      {
        meta: "bus",
        x,
        y,
        text: map.buses.map((name, bus) => `${plain(name)}<br>${figure(row[bus], kind.digits)} ${plain(kind.unit)}`),
        mode: "markers",
        hoverinfo: "text",
        marker: { size, color: Array.from(row, (value) => (Number.isNaN(value) ? "#fff" : value)), line, colorbar, ...scale },
      },
      marks(unpriced, { symbol: "x-thin", size: size / 2 + 2, line: { color: INK, width: 1 } }),
      { ...marks([], diamond), x: binding.map((point) => point[0]), y: binding.map((point) => point[1]) },
      marks(map.sources, { symbol: "square-open", size: size + 9, color: INK }),
      marks(state.branch === null ? [state.bus] : [], { symbol: "circle-open", size: size + 11, color: "#0072b2", line: { width: 2.5 } }),
    ];
  }

  async drawCarpet(rows, state, kind) {
    const { colorscale, cmin, cmax } = this.layers.scale(state.layer, rows.extent);
    const z = this.map.buses.map((_, bus) => rows.map((row) => row[bus]));
    $("carpet-title").textContent = `${kind.title} at every bus and step${state.phase ? `, phase ${state.phase}` : ""}`;
    const carpet = {
      type: "heatmap",
      x: this.content.steps,
      y: this.map.busIndex.map(String),
      z,
      colorscale,
      zmin: cmin,
      zmax: cmax,
      colorbar: { thickness: 10, outlinewidth: 0, title: { text: plain(kind.unit), side: "right" } },
      hovertemplate: `bus %{y} at %{x}: %{z:,.${kind.digits}f}<extra></extra>`,
    };
    const yaxis = valueAxis("Bus", { type: "category", nticks: 10, autorange: "reversed" });
    await Plotly.react($("carpet"), [carpet], baseLayout({ xaxis: timeAxis(this.content, $("carpet")), yaxis: { ...yaxis, showgrid: false }, plot_bgcolor: NO_PRICE }), CONFIG);
  }
}
