// Opens a status request to a region of the registry, or to a circle on the map.

import { link } from "../common/address.js";
import { get } from "../common/api.js";
import { button, question, readOnlyNotice, textBox } from "../common/controls.js";
import { field, h, patch } from "../common/dom.js";
import { plural, requestedItemName } from "../common/words.js";
import { Writes } from "../common/write.js";
import { FacilityMap } from "../map/map.js";
import { formatPosition, suggest } from "../map/places.js";

/** @type {Choice[]} */
const DUE = [5, 10, 15, 30, 60].map((minutes) => [`${minutes}m`, `${minutes} min`]);
/** @type {Choice<number>[]} */
const RADII = [10, 25, 50, 100, 200].map((km) => [km, `${km} km`]);

/** @type {PageFactory} */
export default function newRequestPage(session, refresh) {
  const draft = { title: "", ask: ["triage"], due: "10m" };
  /** @type {{ region?: string, at?: Position, km: number, place: string }} */
  const area = { km: 25, place: "" };
  /** @type {string[] | undefined} */
  let regions;
  /** @type {string[]} */
  let codes = [];
  /**
   * How many facilities are in the chosen area.
   * @type {number | undefined}
   */
  let matching;
  const content = h("fieldset.panel", { disabled: !session.may_write });
  const writes = new Writes(draw);
  const map = new FacilityMap(session, ({ lat, lng }) => centreOn([lat, lng]));

  /** @param {Partial<typeof area>} changes */
  function changeArea(changes) {
    Object.assign(area, changes);
    matching = undefined;
    map.circle(area.at, area.km);
    draw();
    refresh();
  }

  /** @type {(at: Position, place?: string) => void} */
  function centreOn(at, place = formatPosition(at)) {
    changeArea({ at, place, region: undefined });
  }

  function scope() {
    if (area.at) return { near: [...area.at, area.km].join() };
    return area.region ? { region: area.region } : undefined;
  }

  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    writes.run("open", "Not sent", async (send) => {
      if (!draft.title.trim()) throw new RangeError("say what the incident is");
      if (!scope()) throw new RangeError("choose a region, or a place on the map");
      if (!draft.ask.length) throw new RangeError("choose what to ask for");
      const { id } = await send("POST", "api/requests", {}, { ...draft, ...scope() });
      location.assign(link("request", { id }));
    });
  }

  /** @param {Partial<typeof draft>} changes */
  function change(changes) {
    Object.assign(draft, changes);
    draw();
  }

  /** @param {string} code */
  function toggle(code) {
    const others = draft.ask.filter((each) => each !== code);
    change({ ask: others.length < draft.ask.length ? others : [...others, code] });
  }

  function draw() {
    const places = area.at ? [] : suggest(area.place, map.sites);
    /** @type {Choice[]} */
    const regionOptions = (regions ?? []).map((region) => [region, region]);
    /** @type {Choice[]} */
    const itemOptions = ["triage", "ed", ...codes].map((code) => [code, requestedItemName(code)]);
    const centre = textBox(area.place, (place) => changeArea({ place, at: undefined }), {
      placeholder: "Click the map, or type a place",
    });
    patch(
      content,
      h(
        "form.steps",
        { onsubmit },
        h("h1", "New status request"),
        readOnlyNotice(session),
        field(
          "Incident",
          textBox(draft.title, (title) => change({ title }), {
            maxlength: 200,
            placeholder: "Such as: Bus crash. No patient's details.",
          }),
        ),
        regionOptions.length > 0 &&
          question("Ask a region", regionOptions, area.region, (region) =>
            changeArea({ region, at: undefined, place: "" }),
          ),
        field("Centre of a circle", centre),
        h(
          "div.suggestions",
          places.map(({ name, at }) => button(name, () => centreOn(at, name))),
        ),
        h(
          "div",
          { hidden: !area.at },
          question("Within", RADII, area.km, (km) => changeArea({ km })),
        ),
        question("Ask for", itemOptions, draft.ask, toggle),
        question("Due in", DUE, draft.due, (due) => change({ due })),
        h("p.reach", describeReach(matching)),
        writes.button("open", "Send the request", undefined, { class: "primary" }),
        writes.notice("open"),
      ),
    );
  }

  return {
    node: h("div.split.new-request", content, map.node),
    close: () => map.close(),
    async load(_, signal) {
      if (!regions) {
        const [registry, { total }] = await Promise.all([
          get("api/registry", {}, signal),
          get("api/totals", {}, signal),
        ]);
        const named = registry.flatMap((entry) => (entry.retired ? [] : (entry.regions ?? [])));
        regions = [...new Set(named)].sort();
        codes = total.services.map(({ code }) => code);
      }
      const wanted = scope();
      const [sites, found] = await Promise.all([
        map.fetch({}, signal),
        wanted && get("api/facilities", { ...wanted, limit: 1 }, signal),
      ]);
      matching = found?.total;
      map.show({ sites, origin: area.at }, "all");
      draw();
    },
  };
}

/** @param {number | undefined} matching */
function describeReach(matching) {
  if (matching === undefined) return "Choose whom to ask.";
  const reporting = plural(matching, "hospital");
  return `This asks ${reporting}, and any there that have never reported.`;
}
