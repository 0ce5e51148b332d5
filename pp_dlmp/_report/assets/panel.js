// The panel beside the map: one bus's price and its reasons, or one branch's loading.

const COMPONENT_COLOURS = { loss: "#e69f00", congestion: "#d55e00", voltage: "#cc79a7", unbalance: "#009e73" };
const MOST_CONNECTED = 5;
const MOST_REASONS = 3;
const KIND_OF_LIMIT = { energy: "grid exchange", congestion: "branch", voltage: "voltage", unbalance: "unbalance" };

// Returns the places of a key such as "line 3" among the branches and the buses, or -1.
function placesOf(map, key) {
  const [table, index] = key.split(" ");
  return [map.branchKeys.indexOf(key), table === "bus" ? map.busIndex.indexOf(Number(index)) : -1];
}

// Returns a function that lists the buses on a bus's shortest way to a source.
function waysToSource(map, step) {
  const [open, neighbours] = [new Set(map.openAt[step]), map.buses.map(() => [])];
  map.branches.forEach((_, branch) => {
    const [from, to] = map.branchEnds.slice(2 * branch, 2 * branch + 2);
    if (open.has(branch)) return;
    neighbours[from].push(to);
    neighbours[to].push(from);
  });
  const parents = new Map(map.sources.map((bus) => [bus, null]));
  for (const bus of parents.keys()) for (const next of neighbours[bus]) if (!parents.has(next)) parents.set(next, bus);
  return (bus) => {
    const way = [];
    for (let at = bus; parents.has(at); at = parents.get(at)) way.push(at);
    return way;
  };
}

// A bus acts on the branches that feed it, and most on the voltages that share most of its way.
function limitsNear(map, step, bus, kind) {
  const wayOfBus = waysToSource(map, step);
  const way = new Set(wayOfBus(bus));
  const limits = map.reasons[step].filter((limit) => limit[0] === kind).map(([, key, text]) => {
    const [branch, at] = placesOf(map, key);
    const ends = branch < 0 ? [at] : map.branchEnds.slice(2 * branch, 2 * branch + 2);
    const feeds = branch >= 0 && ends.every((end) => way.has(end));
    return { text, shared: feeds ? Infinity : wayOfBus(ends[0]).filter((end) => way.has(end)).length };
  });
  const most = Math.max(...limits.map(({ shared }) => shared));
  return limits.filter(({ shared }) => shared === most).slice(0, MOST_REASONS).map(({ text }) => text);
}

function reason(map, step, bus, component, value, upstream) {
  const limits = limitsNear(map, step, bus, KIND_OF_LIMIT[component]);
  if (component === "energy") {
    const mw = map.exchange[step];
    const trade = Math.abs(mw) < 1e-6 ? "nothing is traded, so local offers set the price" : `${Number(Math.abs(mw).toPrecision(3))} ${map.powerUnit} is ${mw > 0 ? "bought" : "sold"}${map.sources.length > 1 ? " over all sources" : ""}`;
    return [`The price at the upstream grid, where ${trade}`, ...limits].join("; ");
  }
  if (component === "carbon") return "Energy bought adds to the carbon account";
  if (component === "peak") return "The import is at its peak, which more load would raise";
  if (component === "loss") {
    if (Math.abs(upstream) < 0.005) return "More load here changes the losses";
    return `One more ${map.powerUnit}h here ${value / upstream > 0 ? "adds" : "saves"} ${figure(Math.abs(value / upstream), 3)} ${map.powerUnit}h of losses`;
  }
  return `More load here ${value > 0 ? "strains" : "relieves"} ${limits.join(", and ") || `a limit on the ${component === "congestion" ? "flows" : component}`}`;
}

function dayLayout(content, step, more) {
  const now = { type: "line", x0: step, x1: step, yref: "paper", y0: 0, y1: 1, line: { color: "#0072b2", width: 1 } };
  return baseLayout({ hovermode: "x unified", barmode: "relative", bargap: 0, shapes: [now], xaxis: timeAxis(content, $("day")), ...more });
}

// The customer that was searched for comes first.
function connectedAt(map, bus, found) {
  const labels = map.customers.filter(([, at]) => at === bus).map(([label]) => label).sort((a, b) => (b === found) - (a === found));
  const more = labels.length - MOST_CONNECTED;
  return labels.slice(0, MOST_CONNECTED).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

async function showBus(content, layers, state) {
  const { map, steps } = content;
  const { bus, step, phase } = state;
  const column = async (name) => (await layers.get(name, phase)).map((row) => row[bus]);
  const [price, difference, ...values] = await Promise.all(["price", "difference", ...map.components].map(column));
  const upstream = price.map((value, at) => value - difference[at]);
  const components = map.components.map((name, place) => ({ name, values: values[place], colour: COMPONENT_COLOURS[name], style: "stack" }));

  $("chosen").textContent = map.buses[bus] + (phase ? `, phase ${phase}` : "");
  $("connected").textContent = connectedAt(map, bus, state.found);
  $("why").tBodies[0].replaceChildren();
  if (Number.isNaN(price[step])) {
    $("figure").textContent = "It has no price at this step: it is out of service or not supplied.";
  } else {
    $("figure").replaceChildren(element("b", figure(price[step])), ` ${map.priceUnit}, which is made up of`);
    for (const { name, values: byStep } of components.filter((component) => component.name === "energy" || Math.abs(component.values[step]) >= 0.005)) {
      const why = reason(map, step, bus, name, byStep[step], upstream[step]);
      $("why").tBodies[0].insertRow().append(element("td", name), element("td", figure(byStep[step]), "number"), element("td", why));
    }
  }
  if (["vm", "marginal", "intensity"].includes(state.layer)) {
    const [kind, byStep] = [layers.kinds.get(state.layer), await column(state.layer)];
    $("figure").prepend(element("div", `${kind.title}: ${figure(byStep[step], kind.digits)} ${kind.unit}`));
  }
  const local = components.filter((component) => component.colour && component.values.some((value) => Math.abs(value) >= 0.005));
  const traces = [
    trace({ name: "price", values: price, colour: "#0072b2", style: "line" }, steps),
    trace({ name: "upstream", values: upstream, colour: INK, style: "dots" }, steps),
    ...local.map((component) => ({ ...trace(component, steps), yaxis: "y2" })),
  ];
  const layout = dayLayout(content, step, {
    yaxis: valueAxis(map.priceUnit, { domain: [local.length ? 0.46 : 0, 1], hoverformat: ",.2f" }),
    yaxis2: valueAxis("Difference", { domain: [0, 0.4], hoverformat: ",.2f" }),
  });
  if (local.length) layout.xaxis.anchor = "y2";
  await Plotly.react($("day"), traces, layout, CONFIG);
}

async function showBranch(content, loading, limit, { branch, step }) {
  const values = loading.map((row) => row[branch]);
  $("chosen").textContent = content.map.branches[branch];
  $("connected").textContent = "";
  const ends = content.map.branchEnds.slice(2 * branch, 2 * branch + 2).map((bus) => content.map.buses[bus]);
  $("figure").replaceChildren(element("b", figure(values[step])), `% of its rating. It joins ${ends.join(" and ")}.`);
  $("why").tBodies[0].replaceChildren();
  const layout = dayLayout(content, step, { yaxis: valueAxis("% of the rating", { rangemode: "tozero" }) });
  const limits = limit.map((row) => row[branch]);
  const shown = [{ name: "loading", values, colour: "#d55e00", style: "line" }];
  if (limits.some(Number.isFinite)) shown.push({ name: "limit", values: limits, colour: INK, style: "limit" });
  await Plotly.react($("day"), shown.map((series) => trace(series, content.steps)), layout, CONFIG);
}
