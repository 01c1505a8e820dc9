// Lets the browser answer a challenge, and sends the answer with the form.

/**
 * @param {HTMLFormElement} form
 * @param {string} name
 * @param {string} value
 */
function fill(form, name, value) {
  /** @type {HTMLInputElement} */ (form.elements.namedItem(name)).value = value;
}

/**
 * @param {HTMLFormElement} form
 * @returns {Promise<string | undefined>} the server's reason, if it refuses
 */
async function perform(form) {
  const response = await fetch(form.dataset.options ?? "", { method: "POST", headers: { accept: "application/json" } });
  const { publicKey, ticket, detail } = await response.json();
  if (!response.ok) return detail;
  const credential = await (form.dataset.passkey === "create"
    ? navigator.credentials.create({ publicKey: PublicKeyCredential.parseCreationOptionsFromJSON(publicKey) })
    : navigator.credentials.get({ publicKey: PublicKeyCredential.parseRequestOptionsFromJSON(publicKey) }));
  fill(form, "ticket", ticket);
  fill(form, "credential", JSON.stringify(credential));
  form.submit();
}

for (const form of document.querySelectorAll("form")) {
  const notice = form.querySelector("[data-failed]");
  if (!(notice instanceof HTMLElement)) continue;
  if ("PublicKeyCredential" in window) form.hidden = false;
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    const refusal = await perform(form).catch(() => notice.dataset.failed);
    notice.textContent = refusal ?? "";
    notice.hidden = !refusal;
  });
}
