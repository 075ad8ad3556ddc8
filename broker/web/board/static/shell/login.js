// Exchanges a client's token for a cookie. The token is not kept in the page.

import { HttpError, call } from "../common/api.js";
import { field, h, patch } from "../common/dom.js";

/**
 * Shows the form, and settles once someone has logged in.
 * @type {(parent: HTMLElement) => Promise<void>}
 */
export function logIn(parent) {
  return new Promise((resolve) => {
    const token = h("input", {
      type: "password",
      required: true,
      autocomplete: "current-password",
    });
    const screen = h("input", { type: "checkbox" });
    const problem = h("div", { role: "alert" });
    /** @param {Event} event */
    async function submit(event) {
      event.preventDefault();
      try {
        const typed = token.value.trim();
        if (!/^[ -~]+$/.test(typed)) throw new HttpError(401, "the token is not known");
        const headers = { Authorization: `Bearer ${typed}` };
        await call("POST", "board/session", { write: !screen.checked }, { headers });
        resolve();
      } catch (error) {
        const reason = error instanceof HttpError ? error.message : "the broker cannot be reached";
        patch(problem, h("p.notice.bad", `Not logged in: ${reason}.`));
      }
    }
    parent.replaceChildren(
      h(
        "form.panel.login",
        { onsubmit: submit },
        h("h1", "Log in"),
        h("p", "Use the token that the broker's operator gave you."),
        field("Token", token),
        h("label.check", screen, "This is a wall screen: stay logged in, read-only"),
        problem,
        h("button.primary", "Log in"),
      ),
    );
    token.focus();
  });
}
