// The values that can colour the buses, each as a row for every step.

const DIVERGING = [[0, "#08519c"], [0.3, "#6baed6"], [0.5, "#f2f2f0"], [0.7, "#fc9a5f"], [1, "#b30000"]];

class Layers {
  constructor(content) {
    const { map } = content;
    Object.assign(this, { map, steps: content.steps.length, cache: new Map() });
    const money = { unit: map.priceUnit, digits: 2 };
    const tonnes = { unit: "t/MWh", digits: 3 };
    const component = (name) => [name, { title: `${name[0].toUpperCase()}${name.slice(1)} component`, ...money, isSigned: !map.upstreamComponents.includes(name) }];
    const all = [
      ["difference", { title: "Difference from the upstream price", ...money, isSigned: true }],
      ["price", { title: "Price", ...money }],
      ...map.components.map(component),
      ["vm", { title: "Voltage magnitude", unit: "pu", digits: 4 }],
      ["marginal", { title: "Marginal emissions", ...tonnes }],
      ["intensity", { title: "Carbon intensity", ...tonnes }],
    ];
    this.kinds = new Map(all.filter(([name]) => name === "difference" || name in map.layers));
  }

  get(name, phase) {
    const key = phase && (name === "difference" || `${name} ${phase}` in this.map.layers) ? `${name} ${phase}` : name;
    if (!this.cache.has(key)) {
      const rows = name === "difference" ? this.difference(phase) : unpackArray(this.map.layers[key], this.steps);
      this.cache.set(key, rows.then((values) => Object.assign(values, { extent: extent(values) })));
    }
    return this.cache.get(key);
  }

  async difference(phase) {
    const [price, ...upstream] = await Promise.all(["price", ...this.map.upstreamComponents].map((name) => this.get(name, phase)));
    return price.map((row, step) => row.map((value, bus) => upstream.reduce((rest, component) => rest - component[step][bus], value)));
  }

  // The scale is never so narrow that a solver's noise would look like a spread.
  scale(name, [low, high]) {
    const kind = this.kinds.get(name);
    const least = 5 * 10 ** -kind.digits;
    if (!kind.isSigned) return { colorscale: "Viridis", cmin: low, cmax: Math.max(high, low + least) };
    const most = Math.max(-low, high, least);
    return { colorscale: DIVERGING, cmin: -most, cmax: most };
  }
}
