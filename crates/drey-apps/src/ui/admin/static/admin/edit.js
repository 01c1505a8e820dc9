// Enhances the form of a document. Without this script, the form does the same by reloading the page.

const SEARCH_DELAY = 150;
let isTouched = false;
let searches = 0;

/** @returns {HTMLFormElement | null} */
const editor = () => document.querySelector("form#editor");

/**
 * Selects the character at which some JSON goes wrong, or else goes to the first refused input.
 * @returns {void}
 */
const showFault = () => {
  const input = document.querySelector("#editor [aria-invalid]");
  if (input instanceof HTMLElement) input.focus();
  const spot = input?.closest(".field")?.querySelector(".spot") ?? document.querySelector("#errors .spot");
  if (!(input instanceof HTMLTextAreaElement && spot instanceof HTMLElement)) return;
  const lines = input.value.split("\n").slice(0, Number(spot.dataset.line));
  const before = [...(lines.pop() ?? "")].slice(0, Number(spot.dataset.column) - 1).join("");
  const at = [...lines, before].join("\n").length;
  input.setSelectionRange(at, at + 1);
  input.scrollTop = (lines.length - 3) * Number.parseFloat(getComputedStyle(input).lineHeight);
};

/**
 * Sends the form for a button that does not save, and puts the answer in its place.
 * @param {HTMLFormElement} form
 * @param {HTMLButtonElement} button
 * @returns {Promise<void>}
 */
const reshape = async (form, button) => {
  const body = new FormData(form, button);
  // What is typed meanwhile would be lost.
  form.inert = true;
  const answer = await fetch(form.action, { method: "POST", body, headers: { accept: "text/html" } })
    .then((response) => response.text())
    .catch(() => "");
  const next = new DOMParser().parseFromString(answer, "text/html").getElementById("editor");
  form.inert = false;
  if (!next) {
    // Let the browser show what went wrong.
    button.dataset.plain = "";
    return form.requestSubmit(button);
  }
  form.replaceWith(next);
  const focused = next.querySelector("[autofocus]");
  if (focused instanceof HTMLElement) focused.focus();
};

/**
 * @param {HTMLInputElement} input
 * @returns {Promise<void>}
 */
const suggest = async (input) => {
  const own = ++searches;
  const list = input.closest(".field")?.querySelector(".found");
  if (!(list instanceof HTMLElement)) return;
  if (!input.value.trim()) return list.replaceChildren();
  await new Promise((resolve) => setTimeout(resolve, SEARCH_DELAY));
  if (own !== searches) return;
  /** @type {{value: string, label: string}[] | null} */
  const found = await fetch(`${input.dataset.options}?${new URLSearchParams({ q: input.value })}`)
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  if (own !== searches) return;
  const buttons = (found ?? []).map(({ value, label }) =>
    Object.assign(document.createElement("button"), { name: list.dataset.name, value, textContent: label }),
  );
  const note = document.createElement("p");
  note.textContent = (found ? list.dataset.nothing : list.dataset.failed) ?? "";
  list.replaceChildren(...(buttons.length ? buttons : [note]));
};

/**
 * @param {HTMLInputElement} input
 * @returns {void}
 */
const preview = (input) => {
  for (const old of input.parentElement?.querySelectorAll(":scope > .chosen-image") ?? []) old.remove();
  const images = [...(input.files ?? [])].filter((chosen) => chosen.type.startsWith("image/") && chosen.size < 10e6);
  for (const file of images) {
    const image = Object.assign(new Image(), { className: "chosen-image", alt: file.name });
    const reader = new FileReader();
    // The content security policy allows `data:`, and not `blob:`.
    reader.addEventListener("load", () => image.setAttribute("src", String(reader.result)));
    reader.readAsDataURL(file);
    input.after(image);
  }
};

document.addEventListener("submit", (event) => {
  const [form, button] = [editor(), event.submitter];
  if (!form || event.target !== form || !(button instanceof HTMLButtonElement)) return;
  if (form.inert) return event.preventDefault();
  if ((button.name === "do" && button.value.startsWith("save")) || "plain" in button.dataset) {
    isTouched = false;
    delete form.dataset.unsaved;
  } else {
    event.preventDefault();
    void reshape(form, button);
  }
});

document.addEventListener("input", ({ target }) => {
  if (!(target instanceof HTMLElement && editor()?.contains(target))) return;
  isTouched = true;
  if (target instanceof HTMLInputElement && target.dataset.options) void suggest(target);
});

document.addEventListener("change", ({ target }) => {
  if (target instanceof HTMLInputElement && target.type === "file") preview(target);
  if (target instanceof HTMLSelectElement && "reshapes" in target.dataset) {
    target.form?.requestSubmit(target.parentElement?.querySelector("button"));
  }
});

document.addEventListener("keydown", (event) => {
  const { key, target } = event;
  if (key === "s" && (event.ctrlKey || event.metaKey)) {
    event.preventDefault();
    document.getElementById("save-stay")?.click();
  }
  const stops = [...((target instanceof Element && target.closest(".field-link")?.querySelectorAll("[data-options], .found > button")) || [])];
  const at = target instanceof Element ? stops.indexOf(target) : -1;
  const step = key === "ArrowDown" || (key === "Enter" && at === 0) ? 1 : key === "ArrowUp" ? -1 : 0;
  if (at < 0 || !step) return;
  event.preventDefault();
  const next = stops[at + step];
  if (next instanceof HTMLElement) next.focus();
});

document.addEventListener("selectionchange", () => {
  const [input, caret] = [document.getElementById("json"), document.getElementById("caret")];
  if (!(input instanceof HTMLTextAreaElement && caret)) return;
  const lines = input.value.slice(0, input.selectionStart).split("\n");
  const column = [...(lines.at(-1) ?? "")].length + 1;
  caret.textContent = caret.dataset.pattern?.replace("%l", `${lines.length}`).replace("%c", `${column}`) ?? "";
});

addEventListener("beforeunload", (event) => {
  if (isTouched || editor()?.hasAttribute("data-unsaved")) event.preventDefault();
});

showFault();

export {};
