// Enhances menus and lists. Every page also works without this script.

/**
 * @param {string} selector
 * @returns {HTMLInputElement[]}
 */
const inputs = (selector) =>
  [...document.querySelectorAll(selector)].filter((element) => element instanceof HTMLInputElement);

/** @returns {void} */
const countSelected = () => {
  const rows = inputs("#selection [name=id]");
  const [page] = inputs("#pick-all");
  const [all] = inputs("#selection [name=all]");
  const count = rows.filter((row) => row.checked).length;
  if (all && count < rows.length) all.checked = false;
  if (page) {
    page.checked = count === rows.length;
    page.indeterminate = count > 0 && count < rows.length;
  }
  document.getElementById("picked")?.replaceChildren(all?.checked ? all.value : String(count));
};

/**
 * @param {Element} row
 * @returns {void}
 */
const clearCondition = (row) => {
  for (const select of row.querySelectorAll("select")) select.selectedIndex = 0;
  for (const input of row.querySelectorAll("input")) input.value = "";
  row.querySelector("select")?.focus();
};

document.addEventListener("change", ({ target }) => {
  if (target instanceof HTMLSelectElement && "submits" in target.dataset) target.form?.requestSubmit();
  if (!(target instanceof HTMLInputElement && target.form?.matches("#selection"))) return;
  if (target.id === "pick-all" || (target.name === "all" && target.checked)) {
    for (const row of inputs("#selection [name=id]")) row.checked = target.checked;
  }
  countSelected();
});

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  for (const menu of document.querySelectorAll("details.menu[open]")) {
    if (!menu.contains(target)) menu.removeAttribute("open");
  }
  const conditions = document.getElementById("conditions");
  const added = target.closest("[data-add-condition]") && conditions?.lastElementChild?.cloneNode(true);
  if (added instanceof Element) {
    conditions?.append(added);
    clearCondition(added);
  }
  const dropped = target.closest("[data-drop-condition]")?.parentElement;
  if (dropped && conditions?.childElementCount === 1) {
    clearCondition(dropped);
  } else if (dropped) {
    dropped.remove();
    conditions?.querySelector("select")?.focus();
  }
});

document.addEventListener("keydown", (event) => {
  const menu = document.querySelector("details.menu[open]");
  if (event.key === "Escape" && menu) {
    menu.removeAttribute("open");
    menu.querySelector("summary")?.focus();
  }
});

// A browser restores the checkboxes when it returns to a page.
addEventListener("pageshow", countSelected);

export {};
