// Invites many people at once: a staff list with its preview, and the links to pass on.

import { badge, notes } from "../common/badges.js";
import { button } from "../common/controls.js";
import { h, panel, table } from "../common/dom.js";
import { number, plural } from "../common/words.js";
import { boundsInWords, jobInWords, warningInWords } from "./access.js";
import { downloadCsv, fileButton } from "./page.js";

/** @import { Writes } from "../common/write.js" */
/** @import { Places } from "./access.js" */
/** @import { User } from "./people_page.js" */
/** @typedef {Answer<"POST", "api/users/preview">[number]} Row */
/** @typedef {Answer<"POST", "api/users">} Invited */

const TEMPLATE = [
  ["name", "email", "role", "hospital", "region", "expires"],
  ["Charge nurse", "nurse@hospital.example", "Nurse", "Your hospital's name", "", ""],
];
/** @param {number} count */
const people = (count) => plural(count, "person", "people");

export class StaffImport {
  /** @type {{ file: Blob, name: string, rows: Row[] } | undefined} */
  #preview;
  /**
   * By address. They are kept while the page is open, as the broker never shows them again.
   * @type {Map<string, Invited>}
   */
  #links = new Map();
  #writes;
  #reload;

  /**
   * @param {Writes} writes
   * @param {() => Promise<void>} reload
   */
  constructor(writes, reload) {
    this.#writes = writes;
    this.#reload = reload;
  }

  button() {
    /** @type {(file: Blob, name: string) => unknown} */
    const look = (file, name) =>
      this.#writes.run("staff", `${name} was not read`, async (send) => {
        this.#preview = undefined;
        this.#writes.clear("import");
        this.#preview = { file, name, rows: await send("POST", "api/users/preview", {}, file) };
      });
    return fileButton("Import a staff list", look, this.#writes.isPending("staff"));
  }

  /** @param {Places} places */
  draw(places) {
    return h(
      "div",
      this.#writes.notice("staff"),
      this.#links.size > 0 && this.#linksBox(),
      this.#preview && this.#previewPanel(this.#preview, places),
    );
  }

  /** @param {User[]} users Those that the list shows. */
  footer(users) {
    const waiting = users.filter(({ state }) => state === "invited");
    const words = `New links for the ${number(waiting.length)} not joined`;
    return h(
      "footer",
      h("span", "A staff list is a spreadsheet with the columns name, email, role and hospital."),
      button("Get a template", () => downloadCsv("staff.csv", TEMPLATE)),
      waiting.length > 1 && this.#writes.button("again", words, () => this.#inviteAgain(waiting)),
      this.#writes.notice("again"),
    );
  }

  /** @type {(preview: { file: Blob, name: string, rows: Row[] }, places: Places) => Content} */
  #previewPanel({ file, name, rows }, places) {
    const faults = rows.filter((row) => row.fault).length;
    const fresh = rows.filter((row) => !row.fault && !row.exists);
    const doubtful = fresh.filter((row) => row.warnings?.length).length;
    const existing = rows.length - faults - fresh.length;
    /** @param {Row} row */
    const rank = (row) => (row.fault ? 0 : row.exists ? 3 : row.warnings?.length ? 1 : 2);
    const cancel = () => {
      this.#preview = undefined;
      this.#reload();
    };
    return panel(
      `${name}: nobody is invited yet`,
      h(
        "div.stack.padded",
        faults > 0 &&
          h("p.notice.bad", `Correct ${plural(faults, "row")} in the file, and import it again.`),
        doubtful > 0 &&
          h("p.notice.warn", `Check ${plural(doubtful, "row")}: a hospital may be misspelt.`),
        h("p", `${number(fresh.length)} new. ${number(existing)} with an account already.`),
        h(
          "div.actions",
          !faults &&
            fresh.length > 0 &&
            this.#writes.button("import", `Invite ${people(fresh.length)}`, () => this.#add(file), {
              class: "primary",
            }),
          button("Cancel", cancel),
        ),
        this.#writes.notice("import"),
      ),
      h(
        "div.scrolls",
        { tabindex: 0, role: "region", "aria-label": "The rows of the list" },
        table(
          "staff",
          ["Name", "Row", "Job", "For", "Result"],
          rows.toSorted((a, b) => rank(a) - rank(b)).map((row) => previewRow(row, places)),
        ),
      ),
    );
  }

  /** @param {Blob} file */
  #add(file) {
    this.#writes.run(
      "import",
      "Not invited",
      async (send) => {
        const { added } = await send("POST", "api/users/import", {}, file);
        this.#preview = undefined;
        // An answer that is sent again has no links in it.
        for (const each of added) if (each.invite) this.#links.set(each.email, each);
        await this.#reload();
        const done = `Invited ${people(added.length)}.`;
        if (added.every((each) => each.invite)) return done;
        return `${done} Their links were lost on the way: make new ones, under the list.`;
      },
      "staff",
    );
  }

  /** @param {User[]} users */
  #inviteAgain(users) {
    if (this.#writes.isPending("again")) return;
    if (!confirm(`Make new links for ${people(users.length)}? Their old links stop working.`))
      return;
    this.#writes.run("again", "Not all were made", async (send) => {
      let lost = 0;
      for (const { id, email } of users) {
        this.#links.delete(email);
        const made = await send("POST", "api/users/{id}/invite", { id });
        if (made.invite) this.#links.set(email, made);
        else lost += 1;
      }
      await this.#reload();
      const done = `Made ${plural(users.length - lost, "link")}, to download above the list.`;
      return lost ? `${done} ${number(lost)} got lost on the way.` : done;
    });
  }

  #linksBox() {
    const links = [...this.#links.values()];
    const rows = links.map(({ name, email, invite }) => [name, email, invite]);
    const save = () => downloadCsv("invitations.csv", [["name", "email", "link"], ...rows]);
    return h(
      "div.secret",
      h(
        "p",
        links.every((each) => each.mailed)
          ? "Each person is being mailed their link. "
          : "No mail is sent, so give each person their link. ",
        "A link works once, for 3 days. They are gone when you leave this page.",
      ),
      h("div", button(`Download ${plural(links.length, "link")}`, save, { class: "primary" })),
    );
  }
}

/** @type {(row: Row, places: Places) => TableRow} */
function previewRow(row, places) {
  /** @type {Content} */
  let result = badge("good", "New");
  if (row.fault) result = [badge("bad", "Fault"), notes(faultInWords(row.fault))];
  else if (row.exists) result = badge("unknown", "Left as is");
  else if (row.warnings?.length)
    result = [badge("warn", "Check"), notes(...row.warnings.map(warningInWords))];
  return {
    key: row.row,
    cells: [
      [row.name, notes(row.email)],
      row.row,
      jobInWords(row.roles ?? []),
      boundsInWords(row, places),
      result,
    ],
  };
}

/** @param {string} fault */
const faultInWords = (fault) =>
  fault
    .replace(/^roles\b.*/, "role: write Nurse, Hospital lead, Dispatcher or Duty officer")
    .replace(/^\S+ may not grant .*/, "You may not give this job or this hospital")
    .replace("field required", "it is empty");
