// Reads the list again whenever one of the user's notes changes, wherever that happens.
const list = /** @type {HTMLElement} */ (document.querySelector("#notes"));

// A browser has few connections to a site, so a page in its history must not keep one.
addEventListener("pageshow", () => {
  const changes = new EventSource(list.dataset.changes ?? "");
  addEventListener("pagehide", () => changes.close(), { once: true });
  // `open` covers what changed between the rendering of the page and the start of the stream.
  for (const kind of ["open", "insert", "update", "delete", "enter", "leave", "resync"]) {
    changes.addEventListener(kind, () => list.dispatchEvent(new Event("outdated")));
  }
});
