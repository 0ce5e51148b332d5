// Sorting and filtering. The page holds a table's first rows, and `rows` all of them.

const FEW_ROWS = 10; // which need no filter
const COLLATOR = new Intl.Collator("en", { numeric: true });

function enliven(listing, rows) {
  const heads = [...listing.querySelectorAll("th")];
  const isNumber = heads.map((head) => head.classList.contains("number"));
  const [body, count, frame] = ["tbody", "small", ".scroll"].map((selector) => listing.querySelector(selector));
  const filter = Object.assign(element("input"), { type: "search", placeholder: "Filter", ariaLabel: "Filter" });
  let [sorted, matching] = [rows, rows];

  function showMore() {
    for (const row of matching.slice(body.rows.length, body.rows.length + ROWS_IN_PAGE)) {
      body.insertRow().append(...row.map((cell, i) => element("td", cell, isNumber[i] ? "number" : "")));
    }
  }

  function refresh() {
    const wanted = filter.value.trim().toLowerCase();
    matching = sorted.filter((row) => row.some((cell) => cell.toLowerCase().includes(wanted)));
    count.textContent = wanted ? `${matching.length} of ${rows.length} rows` : "";
    body.replaceChildren();
    showMore();
  }

  function sortBy(column) {
    const was = heads[column].getAttribute("aria-sort");
    const isFalling = was ? was === "ascending" : isNumber[column];
    heads.forEach((head) => head.removeAttribute("aria-sort"));
    heads[column].setAttribute("aria-sort", isFalling ? "descending" : "ascending");
    const number = (cell) => Number(cell.replaceAll(",", "").replace("inf", "Infinity"));
    const order = isNumber[column] ? (a, b) => number(a) - number(b) : COLLATOR.compare;
    const blanksLast = (a, b) => (a === "") - (b === "") || (isFalling ? order(b, a) : order(a, b));
    sorted = [...rows].sort((a, b) => blanksLast(a[column], b[column]));
    refresh();
  }

  heads.forEach((head, column) => whenChosen(head, () => sortBy(column)));
  filter.addEventListener("input", refresh);
  frame.addEventListener("scroll", () => {
    if (frame.scrollTop + 2 * frame.clientHeight > frame.scrollHeight) showMore();
  });
  count.textContent = "";
  if (rows.length > FEW_ROWS) count.before(filter);
}

function whenChosen(target, action) {
  target.tabIndex = 0;
  target.addEventListener("click", action);
  target.addEventListener("keydown", (event) => event.key === "Enter" && action());
}
