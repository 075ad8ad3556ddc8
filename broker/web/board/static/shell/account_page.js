// A person's own account.

import { get, send } from "../common/api.js";
import { field, h } from "../common/dom.js";
import { emailBox, newPasswordBoxes, passwordBox, secretForm } from "../common/secret_form.js";
import { noticeChoices } from "./notice_choices.js";

/** @type {PageFactory} */
export default function accountPage(session) {
  const account = h("div");
  const node = h("div", account);
  /** @param {string} words */
  const say = (words) =>
    account.replaceChildren(
      h("div.panel.login", h("h1", "Your account"), h("p", { role: "status" }, words)),
    );

  function passwordForm() {
    const [current, password] = [passwordBox(), newPasswordBoxes()];
    const submit = async () => {
      await send(
        "PUT",
        "board/password",
        {},
        { current: current.value, password: password.chosen() },
      );
      say("Your password is changed, and you are logged out everywhere else.");
    };
    const content = [
      h("h1", "Change your password"),
      field("Email", emailBox(session.client)),
      field("Present password", current),
      password.nodes,
    ];
    return secretForm(content, "Change password", "Not changed", submit);
  }

  return {
    node,
    async load(_, signal) {
      if (account.hasChildNodes()) return;
      const { has_password } = await get("board/password", {}, signal);
      const { notices, can_be_mailed } = await get("board/notices", {}, signal);
      if (can_be_mailed) node.append(noticeChoices(notices));
      if (has_password) account.replaceChildren(passwordForm());
      else say(`You are ${session.person || session.client}, and have no password to change here.`);
    },
  };
}
