// The panel beside the map: one bus's price and its reasons, or one branch's loading.

const PART_COLOURS = { loss: "#e69f00", congestion: "#d55e00", voltage: "#cc79a7", unbalance: "#009e73" };
const KIND_OF_LIMIT = { energy: "grid exchange", congestion: "branch", voltage: "voltage", unbalance: "unbalance" };

function reason(map, step, part, value, upstream) {
  const limits = map.reasons.filter(([at, kind]) => at === step && kind === KIND_OF_LIMIT[part]).map((own) => own[2]);
  if (part === "energy") {
    const mw = map.exchange[step];
    const trade = Math.abs(mw) < 1e-6 ? "nothing is traded, so local offers set the price" : `${Number(Math.abs(mw).toPrecision(3))} MW is ${mw > 0 ? "bought" : "sold"}${map.sources.length > 1 ? " over all sources" : ""}`;
    return [`Its worth at the feeding grid, where ${trade}`, ...limits].join("; ");
  }
  if (part === "carbon") return "A MWh bought adds to the carbon account";
  if (part === "peak") return "The import is at its peak, which a MWh more would raise";
  if (part === "loss") {
    if (Math.abs(upstream) < 0.005) return "More load here changes the losses";
    return `One more MWh here ${value / upstream > 0 ? "adds" : "saves"} ${figure(Math.abs(value / upstream), 3)} MWh of losses`;
  }
  return `More load here ${value > 0 ? "strains" : "relieves"} ${limits.join(", and ") || `a limit on the ${part === "congestion" ? "flows" : part}`}`;
}

function dayLayout(content, step, more) {
  const now = { type: "line", x0: step, x1: step, yref: "paper", y0: 0, y1: 1, line: { color: "#0072b2", width: 1 } };
  return baseLayout({ hovermode: "x unified", barmode: "relative", bargap: 0, shapes: [now], xaxis: timeAxis(content, $("day")), ...more });
}

async function showBus(content, layers, state) {
  const { map, steps } = content;
  const { bus, step, phase } = state;
  const column = async (name) => (await layers.get(name, phase)).map((row) => row[bus]);
  const [price, difference, ...values] = await Promise.all(["price", "difference", ...map.parts].map(column));
  const upstream = price.map((own, at) => own - difference[at]);
  const parts = map.parts.map((name, place) => ({ name, values: values[place], colour: PART_COLOURS[name], style: "stack" }));

  $("chosen").textContent = map.buses[bus] + (phase ? `, phase ${phase}` : "");
  $("why").tBodies[0].replaceChildren();
  if (Number.isNaN(price[step])) {
    $("figure").textContent = "It has no price at this step: it is out of service or not supplied.";
  } else {
    $("figure").replaceChildren(element("b", figure(price[step])), ` ${map.priceUnit}, which is made up of`);
    for (const { name, values: own } of parts.filter((own) => own.name === "energy" || Math.abs(own.values[step]) >= 0.005)) {
      const why = reason(map, step, name, own[step], upstream[step]);
      $("why").tBodies[0].insertRow().append(element("td", name), element("td", figure(own[step]), "number"), element("td", why));
    }
  }
  if (["vm", "marginal", "intensity"].includes(state.layer)) {
    const [kind, own] = [layers.kinds.get(state.layer), await column(state.layer)];
    $("figure").prepend(element("div", `${kind.title}: ${figure(own[step], kind.digits)} ${kind.unit}`));
  }
  const local = parts.filter((own) => own.colour && own.values.some((value) => Math.abs(value) >= 0.005));
  const traces = [
    trace({ name: "price", values: price, colour: "#0072b2", style: "line" }, steps),
    trace({ name: "upstream", values: upstream, colour: INK, style: "dots" }, steps),
    ...local.map((own) => ({ ...trace(own, steps), yaxis: "y2" })),
  ];
  const layout = dayLayout(content, step, {
    yaxis: valueAxis(map.priceUnit, { domain: [local.length ? 0.46 : 0, 1], hoverformat: ",.2f" }),
    yaxis2: valueAxis("Difference", { domain: [0, 0.4], hoverformat: ",.2f" }),
  });
  if (local.length) layout.xaxis.anchor = "y2";
  await Plotly.react($("day"), traces, layout, CONFIG);
}

async function showBranch(content, loading, { branch, step }) {
  const values = loading.map((row) => row[branch]);
  $("chosen").textContent = content.map.branches[branch];
  const ends = content.map.branchEnds.slice(2 * branch, 2 * branch + 2).map((bus) => content.map.buses[bus]);
  $("figure").replaceChildren(element("b", figure(values[step])), `% of its rating. It joins ${ends.join(" and ")}.`);
  $("why").tBodies[0].replaceChildren();
  const layout = dayLayout(content, step, { yaxis: valueAxis("% of the rating", { rangemode: "tozero" }) });
  await Plotly.react($("day"), [trace({ name: "loading", values, colour: "#d55e00", style: "line" }, content.steps)], layout, CONFIG);
}
