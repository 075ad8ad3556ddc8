// What a person is mailed.

import { h, patch } from "../common/dom.js";
import { Writes } from "../common/write.js";

const WORDS = {
  request: "A coordinator asks what we can take",
  diversion_ending: "Our diversion is about to end",
  overdue_soon: "Our status is about to be too old",
  hold: "Diversion is suspended",
  overlong: "A report has kept an ED closed for too long",
};

/** @param {string[]} saved */
export function noticeChoices(saved) {
  const node = h("form.panel.login", { onsubmit: save });
  const chosen = new Set(saved);
  const writes = new Writes(draw);

  /** @param {Event} event */
  function save(event) {
    event.preventDefault();
    void writes.run("notices", "Not saved", async (send) => {
      await send("PUT", "board/notices", {}, { notices: [...chosen] });
      return "Saved.";
    });
  }

  /** @param {string} kind */
  function toggle(kind) {
    if (!chosen.delete(kind)) chosen.add(kind);
    writes.clear();
    draw();
  }

  function draw() {
    const boxes = Object.entries(WORDS).map(([kind, words]) => {
      const box = { type: "checkbox", checked: chosen.has(kind), onchange: () => toggle(kind) };
      return h("label.check", h("input", box), words);
    });
    const saving = [writes.button("notices", "Save"), writes.notice("notices")];
    patch(node, h("h2", "Mail me when"), boxes, saving);
  }

  draw();
  return node;
}
