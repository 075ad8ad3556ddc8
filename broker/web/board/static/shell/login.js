// The screens before a login: a password, single sign-on or a token; an invitation; and a
// forgotten password. No secret is kept in the page.

import { currentAddress } from "../common/address.js";
import { HttpError, call, get, send } from "../common/api.js";
import { button } from "../common/controls.js";
import { byId, field, h } from "../common/dom.js";
import { emailBox, newPasswordBoxes, passwordBox, secretForm } from "../common/secret_form.js";
import { setDrill } from "./banner.js";

/** @typedef {Answer<"GET", "board/sign-in">} WaysIn */

const TELL = "Tell the board's administrator.";
/** @type {Record<string, string | undefined>} */
const SIGN_ON_REFUSALS = {
  down: `Your organisation's sign-on service cannot be reached. Try again soon. ${TELL}`,
  denied: "Your organisation's sign-on service did not let you in, or you cancelled.",
  state: "That sign-on took too long, or began in another tab or browser. Try again.",
  nonce: "The sign-on service's answer belongs to another attempt. Try again.",
  issuer: `The answer came from a sign-on service that this board does not trust. ${TELL}`,
  audience: `The sign-on service's answer was meant for another application. ${TELL}`,
  token: `The sign-on service's answer could not be checked. Try again. ${TELL}`,
  unverified: "Your organisation has not verified your email address. Ask your IT desk to do so.",
  account: "You have no account on this board, or it has ended. Ask your manager to invite you.",
};

/** These addresses show a screen of their own, even to someone who is logged in. */
export const isLoginAddress = () => ["invite", "sign-in"].includes(currentAddress().path);

/**
 * Shows the screen for the address. Settles once someone has logged in, or the address changes.
 * @param {HTMLElement} parent
 */
export async function logIn(parent) {
  const ways = await get("board/sign-in", {});
  byId("organization").textContent = ways.organization;
  setDrill(ways.drill);
  const screens = new LoginScreens(parent, ways);
  const leaving = new AbortController();
  addEventListener("hashchange", () => screens.finish(), { signal: leaving.signal });
  try {
    await screens.begin();
    await screens.finished;
  } finally {
    leaving.abort();
    parent.replaceChildren();
  }
}

class LoginScreens {
  finish = () => {};
  finished = new Promise((resolve) => (this.finish = () => resolve(undefined)));
  #email = emailBox();

  /**
   * @param {HTMLElement} parent
   * @param {WaysIn} ways
   */
  constructor(parent, ways) {
    this.parent = parent;
    this.ways = ways;
  }

  async begin() {
    const { path, params } = currentAddress();
    if (path === "invite") await this.#invitation(params.code ?? "");
    else if (this.ways.has_people || this.ways.sso) this.#person(params.refused);
    else this.#token();
  }

  /** @param {HTMLElement} screen */
  #show(screen) {
    this.parent.replaceChildren(screen);
    const boxes = [...screen.querySelectorAll("input")];
    boxes.find((box) => !box.value)?.focus();
  }

  #done() {
    // This also takes an invitation's code out of the browser's history.
    if (isLoginAddress()) history.replaceState(null, "", location.pathname);
    this.finish();
  }

  #person(refused = "") {
    const { sso, passwords } = this.ways;
    const password = passwordBox();
    const refusal = Object.hasOwn(SIGN_ON_REFUSALS, refused) && SIGN_ON_REFUSALS[refused];
    const above = [
      h("h1", "Log in"),
      refusal && h("p.notice.bad", { role: "alert" }, `Not logged in. ${refusal}`),
      sso && h("a.button.primary", { href: "board/sso" }, "Log in with your work account"),
    ];
    const others = h(
      "div.others",
      passwords && button("Forgot your password?", () => this.#forgotten()),
      button("Use a token", () => this.#token()),
    );
    if (!passwords) return this.#show(h("div.panel.login", above, others));
    const submit = async () => {
      await send(
        "POST",
        "board/sign-in",
        {},
        { email: this.#email.value, password: password.value },
      );
      this.#done();
    };
    const boxes = [field("Email", this.#email), field("Password", password)];
    this.#show(secretForm([above, boxes], "Log in", "Not logged in", submit, others));
  }

  #token() {
    const [token, screen] = [passwordBox(), h("input", { type: "checkbox" })];
    const submit = async () => {
      const typed = token.value.trim();
      if (!/^[ -~]+$/.test(typed)) throw new HttpError(401, "the token is not known");
      const headers = { Authorization: `Bearer ${typed}` };
      await call("POST", "board/session", { write: !screen.checked }, { headers });
      this.#done();
    };
    const content = [
      h("h1", "Log in"),
      h("p", "Use the token that the broker's operator gave you."),
      field("Token", token),
      h("label.check", screen, "This is a wall screen: stay logged in, read-only"),
    ];
    const back = (this.ways.has_people || this.ways.sso) && this.#back();
    this.#show(secretForm(content, "Log in", "Not logged in", submit, back));
  }

  #forgotten() {
    const title = "Forgot your password?";
    if (!this.ways.mail) {
      return this.#say(title, "Ask your manager, or whoever invited you, for a new link.");
    }
    const submit = async () => {
      const email = this.#email.value;
      await send("POST", "board/password/forgotten", {}, { email });
      this.#say(
        "Check your mail",
        `If ${email} has a password here, a link is on its way. It works for 30 minutes. ` +
          "If none comes, ask whoever invited you.",
      );
    };
    const content = [
      h("h1", title),
      h("p", "We will mail you a link to choose a new one."),
      field("Email", this.#email),
    ];
    this.#show(secretForm(content, "Mail me a link", "Not sent", submit, this.#back()));
  }

  /** @param {string} code */
  async #invitation(code) {
    let invited;
    try {
      invited = await send("POST", "board/invitation", {}, { code });
    } catch (error) {
      if (!(error instanceof HttpError && [400, 404].includes(error.status))) throw error;
      return this.#say(
        "This link no longer works",
        "It has been used, or it is too old. If you have chosen a password, log in. " +
          "If not, ask whoever invited you for a new link.",
      );
    }
    const { passwords } = this.ways;
    if (invited.email && !passwords) return this.#person();
    const name = h("input", { required: true, maxlength: 200, autocomplete: "name" });
    const email = emailBox(invited.email);
    const password = newPasswordBoxes();
    const submit = async () => {
      const typed = passwords ? password.chosen() : "";
      await send(
        "POST",
        "board/password",
        {},
        { code, name: name.value, email: email.value, password: typed },
      );
      this.#done();
    };
    const content = [
      h("h1", invited.has_password ? "Choose a new password" : "Welcome"),
      h(
        "p",
        invited.email
          ? `This link is for ${invited.name}.`
          : "This link makes you the board's administrator.",
      ),
      !invited.email && field("Your name", name),
      field("Email", email),
      passwords && password.nodes,
    ];
    const action = passwords ? "Save and log in" : "Make my account";
    const signOn = this.ways.sso && invited.email;
    const other = signOn && h("a.button", { href: "board/sso" }, "Use your work account instead");
    this.#show(secretForm(content, action, "Not saved", submit, other));
  }

  /** @type {(title: string, words: string) => void} */
  #say(title, words) {
    const said = h("p", { role: "status" }, words);
    this.#show(h("div.panel.login", h("h1", title), said, this.#back()));
  }

  #back() {
    const back = () => (currentAddress().path === "invite" ? this.#done() : this.#person());
    return h("div.others", button("Back to log in", back));
  }
}
