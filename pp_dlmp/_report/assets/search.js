// Finding a bus, a customer or a branch by its name or index.

const MOST_SUGGESTIONS = 12;

// Returns the matches, the best first. Each has a label, and a bus or a branch.
function matchesOf(map, text) {
  const wanted = text.trim().toLowerCase();
  const entries = [
    ...map.buses.map((label, bus) => ({ label, bus, index: `${map.busIndex[bus]}` })),
    ...map.customers.map(([label, bus]) => ({ label, bus })),
    ...map.branches.map((label, branch) => ({ label, branch })),
  ];
  const tests = [
    (label, index) => index === wanted || label === wanted,
    (label) => label.startsWith(`${wanted} (`) || label.endsWith(`(${wanted})`),
    (label) => label.includes(wanted),
    (label) => wanted.split(/\s+/).every((word) => label.includes(word)),
  ];
  const rank = ({ label, index }) => tests.findIndex((test) => test(label.toLowerCase(), index));
  const ranked = entries.map((entry) => ({ ...entry, rank: rank(entry) }));
  return wanted ? ranked.filter((entry) => entry.rank >= 0).sort((a, b) => a.rank - b.rank) : [];
}

function search(gridMap) {
  const matches = matchesOf(gridMap.map, $("find").value);
  $("find").ariaInvalid = !matches.length && $("find").value.trim() !== "";
  $("found").replaceChildren(...matches.slice(0, MOST_SUGGESTIONS).map(({ label }) => new Option(label)));
  if (!matches.length) return;
  const [{ label, bus, branch }] = matches;
  gridMap.change(branch === undefined ? { bus, branch: null, found: label } : { branch });
}
