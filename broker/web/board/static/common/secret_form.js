// The forms that take a password or a token.

import { HttpError } from "./api.js";
import { field, h, patch } from "./dom.js";

/**
 * A form that sends one request at a time. `failed` begins the message for a refusal.
 * @param {Content} content
 * @param {string} action
 * @param {string} failed
 * @param {() => Promise<void>} submit
 * @param {Content} [below]
 */
export function secretForm(content, action, failed, submit, below) {
  const [problem, go] = [h("div", { role: "alert" }), h("button.primary", action)];
  /** @param {Event} event */
  async function onsubmit(event) {
    event.preventDefault();
    if (go.ariaDisabled) return;
    go.ariaDisabled = "true";
    patch(problem);
    try {
      await submit();
    } catch (error) {
      const isKnown = error instanceof HttpError || error instanceof RangeError;
      const reason = isKnown ? error.message : "the broker cannot be reached";
      patch(problem, h("p.notice.bad", `${failed}: ${reason}.`));
    }
    go.ariaDisabled = null;
  }
  return h("form.panel.login", { onsubmit }, content, problem, go, below);
}

/** An address that is given cannot be changed, and is there for a password manager to save. */
export const emailBox = (value = "") =>
  h("input", {
    type: "email",
    required: true,
    autocomplete: "username",
    value,
    readonly: Boolean(value),
  });

export const passwordBox = (autocomplete = "current-password") =>
  h("input", { type: "password", required: true, autocomplete });

export function newPasswordBoxes() {
  const [first, again] = [passwordBox("new-password"), passwordBox("new-password")];
  return {
    nodes: [
      field("New password", first),
      field("The same again", again),
      h("p", "Use at least 12 characters. A few unrelated words work well."),
    ],
    chosen() {
      if (first.value !== again.value) throw new RangeError("the two passwords differ");
      return first.value;
    },
  };
}
