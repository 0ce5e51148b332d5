async function start() {
  const [library, text] = await Promise.all([unpackText("plotly"), unpackText("content")]);
  document.head.append(element("script", library));
  const content = JSON.parse(text);
  $("waiting").hidden = true;
  document.querySelectorAll(".listing").forEach((listing, place) => enliven(listing, content.tables[place]));
  if (content.map) {
    $("map-section").hidden = false;
    await new GridMap(content, await unpackArray(content.map.loading, content.steps.length)).start();
  }
  for (const [place, target] of document.querySelectorAll(".chart").entries()) {
    await new Promise((resume) => setTimeout(resume)); // the map answers clicks meanwhile
    await drawChart(content, content.charts[place], target);
  }
  document.body.dataset.ready = "";
}

start();
