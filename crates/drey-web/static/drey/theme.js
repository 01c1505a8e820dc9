// Sets Bootstrap's theme before the page is drawn: the visitor's choice, or else the system's.
{
  const key = "drey-theme";
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");

  /** @returns {string | null} */
  const chosen = () => {
    try {
      return localStorage.getItem(key);
    } catch {
      return null;
    }
  };

  /** @returns {void} */
  const follow = () => {
    root.dataset.bsTheme = chosen() ?? (system.matches ? "dark" : "light");
  };

  /** @param {MouseEvent} event */
  const toggle = (event) => {
    if (!(event.target instanceof Element && event.target.closest("[data-theme-switch]"))) return;
    const theme = root.dataset.bsTheme === "dark" ? "light" : "dark";
    root.dataset.bsTheme = theme;
    try {
      localStorage.setItem(key, theme);
    } catch {
      // Where storage is blocked, the choice lasts for this page.
    }
  };

  follow();
  system.addEventListener("change", follow);
  addEventListener("storage", follow);
  // On the document, so that it outlasts a body that htmx swaps.
  document.addEventListener("click", toggle);
}
