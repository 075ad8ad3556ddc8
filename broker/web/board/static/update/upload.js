// Sends a spreadsheet, once the person has seen what it will and will not change.

import { HttpError, url } from "../common/api.js";
import { AMBULANCE_STATES, badge } from "../common/badges.js";
import { h } from "../common/dom.js";
import { plural } from "../common/words.js";
import { Writes, plainWords } from "../common/write.js";
import { linesOf } from "./comparison.js";

/** @import { Send } from "../common/write.js" */
/** @import { Line } from "./comparison.js" */

const SHOWN = 100;

export class Upload {
  /** @type {{ name: string, file: Blob, comparison: Comparison } | undefined} */
  #chosen;
  #writes;
  #redraw;

  /** @param {() => void} redraw */
  constructor(redraw) {
    this.#writes = new Writes(redraw);
    this.#redraw = redraw;
  }

  /** @param {string} [id] The hospital that the template is for. Without it, it is for all. */
  draw(id) {
    /** @type {Handler<HTMLInputElement>} */
    const onchange = ({ target }) => this.#read(target);
    return h(
      "details.panel.upload",
      { "data-key": "upload" },
      h("summary", "Upload a spreadsheet"),
      h(
        "div.steps",
        h(
          "div.actions",
          h(
            "label.button",
            "Choose a file",
            h("input.unseen", { type: "file", "aria-label": "Spreadsheet", onchange }),
          ),
          h(
            "a.button",
            { href: url("board/template", { id }), download: true },
            "Download a template",
          ),
        ),
        this.#writes.notice("read"),
        this.#chosen && this.#preview(this.#chosen.name, this.#chosen.comparison),
      ),
    );
  }

  /** @type {(name: string, comparison: Comparison) => Content} */
  #preview(name, comparison) {
    const { facilities, not_compared, refused } = comparison;
    // Each hospital's list says better what is not taken.
    const warnings = comparison.warnings.filter(({ message }) => !/not made current/.test(message));
    const changes = countOfChanges(comparison);
    let words = changes ? `Send ${plural(changes, "change")}` : "Send it anyway";
    if (not_compared) words = "Send the file";
    const cancel = () => {
      this.#chosen = undefined;
      this.#redraw();
    };
    const isEmpty = !facilities.length && !not_compared;
    return h(
      "div.preview.stack",
      h("h3", `${name} is not sent yet`),
      refused
        .slice(0, SHOWN)
        .map((each) => h("p.notice.bad", `Will be left out: ${inWords(each)}.`)),
      refused.length > 0 &&
        h("p", "One wrong row leaves out all that hospital’s rows. Correct it, and choose again."),
      not_compared > 0 &&
        h("p.notice.warn", `It has ${plural(not_compared, "report")}: too many to compare here.`),
      !changes && facilities.length > 0 && h("p.notice.warn", "This file changes no value."),
      facilities.map(hospital),
      warnings.length > 0 &&
        h(
          "ul.findings",
          warnings.slice(0, SHOWN).map((each) => h("li", `${inWords(each)}.`)),
        ),
      h(
        "div.actions",
        !isEmpty && this.#writes.button("send", words, () => this.#send(), { class: "primary" }),
        this.#writes.button("cancel", "Cancel", cancel),
      ),
      this.#writes.notice("send"),
    );
  }

  /** @param {HTMLInputElement} input */
  #read(input) {
    const picked = input.files?.[0];
    if (!picked || this.#writes.isPending()) return;
    this.#chosen = undefined;
    this.#writes.clear();
    this.#writes.run("read", "Not read", async (send) => {
      // A copy, so that what is sent is what was shown, even if the file is saved again.
      const file = new Blob([await picked.arrayBuffer().finally(() => (input.value = ""))]);
      this.#chosen = { name: picked.name, file, comparison: await compare(send, file) };
    });
  }

  #send() {
    const chosen = this.#chosen;
    if (!chosen) return;
    /** @param {Send} send */
    const work = async (send) => {
      const seen = chosen.comparison;
      chosen.comparison = await compare(send, chosen.file);
      if (effectOf(seen) !== effectOf(chosen.comparison)) {
        throw new RangeError("some values have just changed. Look again at the list above");
      }
      const receipt = await send("POST", "api/reports", {}, chosen.file).catch(receiptOf);
      this.#chosen = undefined;
      const changes = countOfChanges(seen);
      let words = `Sent. ${plural(changes, "value")} changed.`;
      if (seen.not_compared) words = `Sent for ${plural(receipt.accepted.length, "hospital")}.`;
      else if (!changes) words = "Sent, but no value changed.";
      const left = receipt.refused.slice(0, SHOWN).map((each) => `Left out: ${inWords(each)}.`);
      const isWhole = !left.length && (changes || (seen.not_compared && receipt.changed.length));
      return isWhole ? words : { warn: [words, ...left].join("\n") };
    };
    this.#writes.run("send", "Not sent", work, "read");
  }
}

/** @type {(send: Send, file: Blob) => Promise<Comparison>} */
const compare = (send, file) => send("POST", "board/compare", {}, file);

/** @param {Comparison} comparison */
const effectOf = ({ facilities }) => JSON.stringify(facilities.map(linesOf));

/** @param {Comparison} comparison */
const countOfChanges = ({ facilities }) =>
  facilities.flatMap(linesOf).filter(({ outcome }) => outcome === "changes").length;

/** @param {Comparison["refused"][number]} finding */
const inWords = ({ facility, message }) =>
  [facility, plainWords(message)].filter(Boolean).join(", ");

/**
 * A file that was only partly refused is answered with an error, which holds the receipt.
 * @param {unknown} error
 */
function receiptOf(error) {
  if (!(error instanceof HttpError && "accepted" in error.answer)) throw error;
  const receipt = /** @type {Receipt} */ (error.answer);
  if (!receipt.accepted.length) throw error;
  return receipt;
}

/** @param {Comparison["facilities"][number]} compared */
function hospital(compared) {
  const { id, name, ambulances_before: before, ambulances_after: after } = compared;
  const [tone, state] = AMBULANCE_STATES[after.state];
  const lines = linesOf(compared);
  /** @type {(outcome: Line["outcome"], heading: string, words: (line: Line) => Content) => Content} */
  const list = (outcome, heading, words) => {
    const own = lines.filter((line) => line.outcome === outcome);
    const items = own.map((line) => h("li", h("span", line.label), " ", h("span", words(line))));
    return own.length > 0 && [h("span.caption", heading), h("ul", items)];
  };
  return h(
    "div.compared",
    { "data-key": id },
    h("h3", name),
    h(
      "p",
      before?.state === after.state ? "Dispatch will still see " : "Dispatch will see ",
      badge(tone, state),
    ),
    list("changes", "Will change", ({ now, next }) => [`${now} → `, h("b", next)]),
    list("not taken", "Not taken, as a newer or stricter report stands", ({ now, next }) => [
      `stays ${now}, not ${next}`,
    ]),
    list("same", "Stays the same", ({ now }) => now),
  );
}
