async function start() {
  const [library, text] = await Promise.all([unpackText("plotly"), unpackText("content")]);
  document.head.append(element("script", library));
  const content = JSON.parse(text);
  $("waiting").hidden = true;
  document.querySelectorAll(".listing").forEach((listing, place) => enliven(listing, content.tables[place]));
  if (content.map) {
    $("map-section").hidden = false;
    const { steps, loading, loadingLimit } = content.map;
    const arrays = await Promise.all([loading, loadingLimit].map((packed) => unpackArray(packed, steps.length)));
    await new GridMap({ ...content, steps }, ...arrays).start();
  }
  for (const [place, target] of document.querySelectorAll(".chart").entries()) {
    await new Promise((resume) => setTimeout(resume)); // the map answers clicks meanwhile
    await drawChart(content, content.charts[place], target);
  }
  document.body.dataset.ready = "";
}

start();
