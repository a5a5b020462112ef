// Adds sorting, the choice of a topic and of a grouping, and the search for a gene. The page is whole without them.
// Names are only ever set as text, never as markup.
"use strict";
(() => {
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const make = (tag, properties) => Object.assign(document.createElement(tag), properties);

  // Numbers may stand after "<", "×" or a topic's "k".
  const numberIn = (cell) => (/^[<×k]?[-+]?\d/.test(cell.textContent) ? parseFloat(cell.textContent.replace(/^[<×k]|,/g, "")) : NaN);
  const compare = (a, b) => {
    const difference = numberIn(a) - numberIn(b);
    return Number.isNaN(difference) ? a.textContent.localeCompare(b.textContent) : difference;
  };
  for (const header of all("th")) {
    header.tabIndex = 0;
    header.classList.add("sorts");
    header.onkeydown = (event) => event.key === "Enter" && header.click();
    header.onclick = () => {
      const [first, ...rows] = header.closest("table").rows;
      const sign = header.ariaSort === "descending" ? 1 : -1;
      all("th", first).forEach((other) => (other.ariaSort = null));
      header.ariaSort = sign > 0 ? "ascending" : "descending";
      rows.sort((a, b) => sign * compare(a.cells[header.cellIndex], b.cells[header.cellIndex]));
      first.after(...rows);
    };
  }

  // Puts a menu before some parts of the page, of which it shows one. Without parts to choose from there is no menu.
  const menuOf = (parts, id, words) => {
    const menu = make("select", { id });
    menu.append(...parts.map((part) => new Option(part.querySelector("h3").textContent)));
    menu.onchange = () => parts.forEach((part, at) => (part.hidden = at !== menu.selectedIndex));
    menu.onchange();
    const label = make("label", { textContent: words });
    label.append(menu);
    if (parts.length > 1) parts[0].before(label);
    return menu;
  };
  menuOf(all(".grouping"), "grouping", "Group the cells ");

  const views = all(".topics > section");
  const topics = menuOf(views, "topic", "Show ");
  const show = (address) => {
    const at = views.findIndex((view) => `#${view.id}` === address);
    if (at < 0) return;
    topics.selectedIndex = at;
    topics.onchange();
    views[at].scrollIntoView();
  };
  all("a").forEach((link) => (link.onclick = () => show(link.hash)));
  onhashchange = () => show(location.hash);
  show(location.hash);

  const index = document.getElementById("gene-index");
  const genes = index.textContent.split("\n").filter(Boolean).map((line) => line.split("\t"));
  const search = make("input", { id: "search", type: "search", placeholder: "Find a gene", ariaLabel: "Find a gene" });
  const answer = make("p", { id: "found", ariaLive: "polite" });
  index.before(search, answer);
  search.oninput = () => {
    const wanted = search.value.trim().toLowerCase();
    const begun = genes.filter(([name]) => wanted && name.toLowerCase().startsWith(wanted));
    const exact = begun.filter(([name]) => name.length === wanted.length);
    const found = (exact.length ? exact : begun).sort((a, b) => b[2] - a[2]).slice(0, 12);
    const lines = found.map(([name, topic, change]) => `${name} in ${document.querySelector(`#${topic} h3`)?.textContent ?? topic} (log2 FC ${change})`);
    answer.textContent = wanted && (lines.length ? `Above its overall share: ${lines.join(", ")}` : "No such gene is among those most up in any topic.");
    for (const title of all(".topics circle title")) {
      title.parentNode.classList.toggle("found", title.textContent.toLowerCase().startsWith(`${wanted}: `));
    }
  };
})();
