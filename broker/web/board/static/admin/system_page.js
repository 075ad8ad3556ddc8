// One system: add or change it, give it a mapping or a bed list, and replace or revoke its token.

import { link, setParams } from "../common/address.js";
import { get } from "../common/api.js";
import { shortDateAndTime } from "../common/clock.js";
import { h, panel } from "../common/dom.js";
import { plural } from "../common/words.js";
import * as access from "./access.js";
import { AdminPage, Draft, action, ageOrNever, fileButton, focusSecret } from "./page.js";
import { form, heading, listed, secretBox } from "./page.js";
import { knownBy, readOnlyTag } from "./systems_page.js";

/** @import { Send } from "../common/write.js" */
/** @import { Places } from "./access.js" */
/** @import { System } from "./systems_page.js" */

/** @type {Choice[]} */
const VIEWS = [
  ["stated", "What hospitals said"],
  ["dispatch", "The dispatch view"],
];

/** @param {Partial<System>} system */
function valuesOf(system) {
  /** @type {Record<string, unknown>} */
  const settings = system.settings ?? {};
  const setting = (/** @type {string} */ name) => String(settings[name] ?? "");
  return {
    name: system.name ?? "",
    roles: /** @type {string[]} */ (system.roles ?? []),
    facilities: system.facilities?.toSorted() ?? [],
    regions: system.regions?.toSorted() ?? [],
    sees: /** @type {string} */ (system.sees ?? "own"),
    networks: system.networks?.join("; ") ?? "",
    application: system.application ?? "",
    certificate: system.certificate ?? "",
    view: setting("view") || "stated",
    id_prefix: setting("id_prefix"),
    timezone: setting("timezone"),
    turnaround: setting("turnaround"),
    find: "",
  };
}

/** @type {PageFactory} */
export default function systemPage(session) {
  /** @type {{ name: string, token?: string } | undefined} */
  let issued;
  let revoked = "";
  const draft = new Draft(valuesOf({}), () => {
    writes.clear("save");
    page.draw();
  });
  const page = new AdminPage(session, {
    subject: ({ name }) => name,
    fetch: ({ name }, signal) =>
      Promise.all([
        name && name !== revoked ? get("api/clients/{name}", { name }, signal) : undefined,
        get("board/hospitals", {}, signal),
      ]),
    onOpen([system]) {
      draft.clear();
      revoked = "";
      if (issued?.name !== system?.name) issued = undefined;
      else setTimeout(focusSecret);
    },
    draw: ([system, places]) => draw(system, places),
  });
  const { writes } = page;

  /** @type {(system: System | undefined, places: Places) => Content} */
  function draw(system, places) {
    if (revoked) return [heading("Systems", "systems", "Revoked"), writes.notice("revoked")];
    if (system?.read_only) return fromTheFile(system, places);
    draft.stored = valuesOf(system ?? {});
    if (!system) draft.stored.facilities = access.firstFacilities(places, session, page.params);
    return h(
      "div.form",
      heading("Systems", "systems", system?.name ?? "Add a system", system && messages(system)),
      h("div", tokenBox()),
      h(
        "div",
        system?.warnings.map((each) => h("p.notice.warn", `${access.warningInWords(each)}.`)),
      ),
      h("section.panel", { "data-key": `of ${system?.name ?? ""}` }, details(system, places)),
      system?.roles.includes("publish") && panel("Its files", h("div.stack.padded", files(system))),
      system &&
        h(
          "section.panel",
          { "data-key": "access" },
          h("h2", "Access"),
          h("div.stack.padded", actions(system)),
        ),
    );
  }

  /** @param {System} system */
  const messages = ({ name }) =>
    !session.bounded && h("a.button", { href: link("messages", { client: name }) }, "Its messages");

  /** @type {(system: System, places: Places) => Content} */
  function fromTheFile(system, places) {
    const facts = [
      ["May", access.rolesInWords(system.roles)],
      ["For", access.boundsInWords(system, places)],
      ["Over MLLP", knownBy(system) || "No"],
      ["Mapping", system.has_mapping ? "Yes" : "None"],
      ["Bed list", system.beds ? plural(system.beds, "bed") : "None"],
    ];
    return h(
      "div.form",
      heading("Systems", "systems", [system.name, " ", readOnlyTag()], messages(system)),
      h(
        "section.panel.stack.padded",
        h("p", "This system is in the broker’s configuration file, and is changed only there."),
        h(
          "dl.cells",
          facts.map(([name, value]) => h("div", h("dt", name), h("dd", value))),
        ),
      ),
    );
  }

  function tokenBox() {
    if (!issued) return undefined;
    if (!issued.token) {
      return h("p.notice.warn", "The token was lost on its way here. Make a new one, below.");
    }
    const words = "The system sends this over HTTP. MLLP needs none. It is never shown again.";
    return secretBox("Token", issued.token, words);
  }

  /** @type {(system: System | undefined, places: Places) => Content} */
  function details(system, places) {
    const { roles } = draft.values;
    const offered = Object.entries(access.ROLES).filter(([role]) => role !== "manage");
    const name = { required: true, readonly: Boolean(system), placeholder: "valley-his" };
    const mllp = { readonly: session.bounded };
    const who = session.bounded
      ? "Only an administrator of every hospital can set this."
      : "Where it connects from, such as 192.0.2.7 or 192.0.2.0/28. Leave it empty for HTTP.";
    return form(
      () => writes.run("save", system ? "Not saved" : "Not added", (send) => save(send, system)),
      h("div.pair", draft.text("name", "Name", name)),
      draft.choice("roles", "May", offered),
      access.boundsControls(draft, places, session),
      h(
        "div.pair",
        draft.text("networks", "MLLP address", { ...mllp, maxlength: 2000 }, who),
        draft.text("application", "MSH-3", mllp, "Needed if several systems share the address."),
      ),
      h(
        "details",
        h("summary", "More settings"),
        h(
          "div.stack",
          h(
            "div.pair",
            draft.text("certificate", "Name in its TLS certificate", mllp),
            draft.text("id_prefix", "Put before each id that it sends"),
            draft.text("timezone", "Time zone of its tables", { placeholder: "America/Denver" }),
            Boolean(system?.beds) &&
              draft.text("turnaround", "An emptied bed is free after", { placeholder: "2h" }, [
                "Unsafe if the feed misses admissions. Left empty, a bed must be reported clean.",
              ]),
          ),
          roles.includes("subscribe") && draft.choice("view", "Its pushes carry", VIEWS),
        ),
      ),
      h("div", writes.button("save", system ? "Save" : "Add", undefined, { class: "primary" })),
      writes.notice("save"),
    );
  }

  /** @type {(send: Send, system: System | undefined) => Promise<string | void>} */
  async function save(send, system) {
    const given = system ? draft.changes : draft.values;
    const networks = given.networks === undefined ? undefined : listed(given.networks);
    const body = { ...given, networks, find: undefined };
    if (system && JSON.stringify(body) === "{}") return "Nothing was changed.";
    access.checkAccess(draft.values);
    if (!system) {
      issued = await send("POST", "api/clients", {}, body);
      draft.clear();
      return setParams({ name: issued.name, facility: undefined });
    }
    await send("PATCH", "api/clients/{name}", { name: system.name }, body);
    await page.reload();
    draft.clear(given);
    return "Saved.";
  }

  /** @param {System} system */
  function files({ name, has_mapping, beds }) {
    /** @type {(kind: "mapping" | "beds", what: string, has: boolean, words: string) => Content} */
    function file(kind, what, has, words) {
      const path = /** @type {const} */ (`api/clients/{name}/${kind}`);
      /** @type {(content: Blob, fileName: string) => unknown} */
      const upload = (content, fileName) =>
        writes.run(kind, `${fileName} was not taken`, async (send) => {
          await send("PUT", path, { name }, content);
          await page.reload();
          return `${fileName} is in use.`;
        });
      const remove = () =>
        confirm(`Remove the ${what} of ${name}?`) &&
        writes.run(kind, "Not removed", async (send) => {
          await send("DELETE", path, { name });
          await page.reload();
          return "Removed.";
        });
      const controls = [
        fileButton(`${has ? "Replace the" : "Upload a"} ${what}`, upload, writes.isPending(kind)),
        has && writes.button(`remove ${kind}`, `Remove the ${what}`, remove, { class: "quiet" }),
      ];
      return action(controls, words, writes.notice(kind));
    }
    const listWords = "For an ADT feed: a table with the columns location, facility and service.";
    const mappingWords = "For a spreadsheet in the hospital’s own layout: a TOML file.";
    return [
      file("beds", "bed list", beds > 0, beds ? `It lists ${plural(beds, "bed")}.` : listWords),
      file("mapping", "mapping", has_mapping, has_mapping ? "It has a mapping." : mappingWords),
    ];
  }

  /** @param {System} system */
  function actions({ name, last_used, old_token_expires }) {
    /** @type {(overlap: string, question: string) => () => unknown} */
    const rotate = (overlap, question) => () =>
      !writes.isPending("rotate") &&
      confirm(question) &&
      writes.run("rotate", "No token was made", async (send) => {
        issued = await send("POST", "api/clients/{name}/token", { name }, { overlap });
        await page.reload();
        setTimeout(focusSecret);
      });
    const endOverlap = () =>
      writes.run("rotate", "Not ended", async (send) => {
        await send("DELETE", "api/clients/{name}/old-token", { name });
        await page.reload();
        return "The old token no longer works.";
      });
    const revoke = () => {
      if (writes.isPending("revoke") || !confirm(`Revoke ${name}? It is cut off at once.`)) return;
      /** @param {Send} send */
      async function work(send) {
        await send("DELETE", "api/clients/{name}", { name });
        revoked = name;
        return `${name} is revoked, and its connections are closed.`;
      }
      writes.run("revoke", "Not revoked", work, "revoked");
    };
    const older = old_token_expires ? " The one before it stops now." : "";
    const gently = rotate("24h", `The present token will work for one more day.${older}`);
    const atOnce = rotate("0", `The present token stops working now, and ${name} with it.`);
    return [
      h("p", "Last seen: ", ageOrNever(last_used)),
      action(
        [
          writes.button("rotate", "New token", gently),
          writes.button("leaked", "It has leaked", atOnce),
          old_token_expires && writes.button("end overlap", "End the old token now", endOverlap),
        ],
        old_token_expires
          ? `The old token works until ${shortDateAndTime(old_token_expires)}.`
          : "Both make a new token. The old one works for a day more, unless it has leaked.",
        writes.notice("rotate"),
      ),
      action(
        writes.button("revoke", "Revoke", revoke, { class: "danger" }),
        "Removes the system for good, with its token, its files and its connections.",
        writes.notice("revoke"),
      ),
    ];
  }
  return page;
}
