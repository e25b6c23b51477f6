// The server draws every page. This script does what it cannot: it asks for passkeys, and keeps parts of a page fresh.
// @ts-check

/** @typedef {{go?: string, statement?: string, made?: string, passkey?: any}} Step What the server says to do next. */

/** @param {string} text */
const decode = (text) => Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));

/** @param {ArrayBuffer} bytes */
const encode = (bytes) => btoa(String.fromCharCode(...new Uint8Array(bytes))).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/**
 * @param {string} path
 * @param {URLSearchParams} fields
 * @returns {Promise<Step>}
 */
async function post(path, fields) {
  const reply = await fetch(`/console/${path}`, { method: "POST", body: fields }).catch(() => {
    throw new Error("the server did not answer. Reload the page to see whether it was recorded");
  });
  const body = await reply.json();
  if (!reply.ok) throw new Error(`${body.detail}. Next: ${body.hint ?? "try again"}`);
  return body;
}

/**
 * Has the authenticator answer, and adds that to fields.
 * @param {any} options WebAuthn's, in JSON
 * @param {URLSearchParams} fields
 */
async function askPasskey(options, fields) {
  if (!navigator.credentials) throw new Error("this browser has no passkeys");
  options.challenge = decode(options.challenge);
  for (const item of [options.user, ...(options.allowCredentials ?? options.excludeCredentials)]) {
    if (item) item.id = decode(item.id);
  }
  const asked = options.user ? navigator.credentials.create({ publicKey: options }) : navigator.credentials.get({ publicKey: options });
  const made = /** @type {PublicKeyCredential} */ (
    await asked.catch((error) => {
      throw new Error(error.name === "InvalidStateError" ? "this authenticator has your passkey already" : "no passkey answered, so nothing was signed. Next: try again, or register one on this device under Keys");
    })
  );
  fields.set("credential", made.id);
  fields.set("client_data", encode(made.response.clientDataJSON));
  if (made.response instanceof AuthenticatorAssertionResponse) {
    fields.set("authenticator_data", encode(made.response.authenticatorData));
    fields.set("signature", encode(made.response.signature));
  } else if (made.response instanceof AuthenticatorAttestationResponse) {
    fields.set("attestation", encode(made.response.attestationObject));
  }
}

/**
 * Takes a form through its steps.
 * @param {HTMLFormElement} form
 * @param {string} path
 * @param {URLSearchParams} fields
 */
async function send(form, path, fields) {
  if (form.ariaBusy === "true") return;
  form.ariaBusy = "true";
  form.querySelector("[role=alert]")?.remove();
  try {
    let step = await post(path, fields);
    if (step.statement) fields.set("statement", step.statement);
    if (step.passkey) {
      await askPasskey(step.passkey, fields);
      step = await post(path.replace("begin", "finish"), fields);
    } else if (step.statement) {
      sessionStorage.setItem("signing", fields.toString()); // until the IdP sends the browser back
    }
    if (step.made) sessionStorage.setItem("made", step.made);
    if ("landing" in form.dataset) location.replace(step.go ?? "/console/");
    else location.assign(step.go ?? "/console/");
  } catch (error) {
    const alert = Object.assign(document.createElement("p"), { className: "notice bad sentence", role: "alert" });
    alert.textContent = `${error instanceof Error ? error.message : error}.`.replace(/([.?])\./g, "$1");
    document.getElementById("done")?.remove();
    form.append(alert);
  }
  form.ariaBusy = "false";
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement) || form.method !== "post") return;
  event.preventDefault();
  const fields = new URLSearchParams([...new FormData(form, event.submitter)].map(([name, value]) => [name, String(value)]));
  send(form, new URL(form.action).pathname.replace("/console/", ""), fields);
});

document.addEventListener("click", async ({ target }) => {
  if (!(target instanceof HTMLElement) || !("copy" in target.dataset) || !target.previousElementSibling) return;
  getSelection()?.selectAllChildren(target.previousElementSibling);
  await navigator.clipboard.writeText(target.previousElementSibling.textContent ?? "");
  target.textContent = "Copied";
});

/** @param {HTMLFormElement} form */
function land(form) {
  const { pathname, search, hash } = location;
  history.replaceState(null, "", pathname); // so that no history keeps the secret or the code
  const fields = new URLSearchParams(sessionStorage.getItem("signing") ?? "");
  sessionStorage.removeItem("signing");
  fields.set("answer", search.slice(1));
  if (pathname.endsWith("/enter")) send(form, "enter", new URLSearchParams({ secret: hash.slice(1) }));
  else send(form, "finish", fields);
}

/** @param {string} address */
async function load(address) {
  const reply = await fetch(address);
  return { status: reply.status, page: new DOMParser().parseFromString(await reply.text(), "text/html") };
}

/**
 * Gives a part the content of its fresh twin, and keeps what the reader has opened or focused.
 * @param {Element} part
 * @param {Element | null} fresh
 */
function renew(part, fresh) {
  if (!fresh || part.querySelector("summary:focus, button:focus")) return;
  for (const open of part.querySelectorAll("details[open]")) fresh.querySelector(`#${CSS.escape(open.id)}`)?.setAttribute("open", "");
  if (part.isEqualNode(fresh)) return;
  const focused = part.querySelector("a:focus")?.getAttribute("href");
  part.replaceChildren(...fresh.childNodes);
  if (focused) /** @type {HTMLElement | null} */ (part.querySelector(`a[href="${CSS.escape(focused)}"]`))?.focus({ preventScroll: true });
}

/** @param {number} seconds */
async function refresh(seconds) {
  try {
    const { status, page } = await load(location.pathname + location.search);
    if (status === 401 || status === 404) {
      // Signed out, or answered by someone else. A signing that is under way goes on to its own page.
      if (!document.querySelector("[aria-busy=true]")) location.reload();
    } else if (status === 200) {
      document.title = page.title;
      for (const part of document.querySelectorAll("[data-live]")) renew(part, page.getElementById(part.id));
    }
    document.getElementById("offline")?.toggleAttribute("hidden", status < 500);
  } catch {
    document.getElementById("offline")?.removeAttribute("hidden");
  }
  setTimeout(refresh, seconds * (document.hidden ? 5000 : 1000), seconds);
}

const landing = document.querySelector("form[data-landing]");
if (landing instanceof HTMLFormElement) {
  land(landing);
  addEventListener("hashchange", () => land(landing));
}

// A link, or a cookie from another port, must not pass a stranger's passkey off as the one that was just made here.
const made = document.querySelector("[data-made]");
made?.toggleAttribute("hidden", made.getAttribute("data-made") !== sessionStorage.getItem("made"));

const every = Number(document.querySelector("[data-every]")?.getAttribute("data-every"));
if (every) setTimeout(refresh, every * 1000, every);

const slow = document.querySelector("a[data-load]");
if (slow instanceof HTMLAnchorElement) {
  const id = slow.dataset.load ?? "";
  const { page } = await load(slow.href);
  document.getElementById(id)?.replaceWith(page.getElementById(id) ?? page.getElementById("problem") ?? "");
}
