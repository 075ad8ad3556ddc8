// Opens a status request to a region of the registry, or to a circle on the map.

import { get, send } from "../common/api.js";
import { Action, button, choice, readOnlyNotice, textBox } from "../common/controls.js";
import { field, h, patch } from "../common/dom.js";
import { FacilityMap } from "../map/map.js";
import { suggest, written } from "../map/places.js";
import { link } from "../common/address.js";
import { askedName, counted } from "../common/words.js";

const DUE = [5, 10, 15, 30, 60].map((minutes) => [`${minutes}m`, `${minutes} min`]);
const RADII = [10, 25, 50, 100, 200].map((km) => [km, `${km} km`]);

export default function ask(session, refresh) {
  const wish = { title: "", ask: ["triage"], due: "10m" };
  const whom = { region: undefined, at: undefined, km: 25, place: "" };
  let [regions, codes, matching] = [];
  const content = h("fieldset.panel", { disabled: !session.may_write });
  const action = new Action(draw);
  const map = new FacilityMap(session, ({ lat, lng }) => centreOn([lat, lng]));

  function aim(changes) {
    Object.assign(whom, changes);
    matching = undefined;
    map.circle(whom.at, whom.km);
    draw();
    refresh();
  }

  function centreOn(at, place = written(at)) {
    aim({ at, place, region: undefined });
  }

  function scope() {
    if (whom.at) return { near: [...whom.at, whom.km].join() };
    return whom.region && { region: whom.region };
  }

  function open() {
    action.run("Not sent", async () => {
      const { id } = await send("POST", "api/requests", { ...wish, ...scope() });
      location.assign(link("request", { id }));
    });
  }

  const set = (name) => (value) => {
    wish[name] = value;
    draw();
  };

  function toggle(code) {
    const others = wish.ask.filter((each) => each !== code);
    set("ask")(others.length < wish.ask.length ? others : [...others, code]);
  }

  function draw() {
    const places = whom.at ? [] : suggest(whom.place, map.sites);
    const isWhole = wish.title.trim() && wish.ask.length && scope();
    const step = (caption, options, chosen, onChoose) =>
      h("div.step", h("span.caption", caption), choice(caption, options, chosen, onChoose));
    const regionOptions = regions.map((region) => [region, region]);
    const askOptions = ["triage", "ed", ...codes].map((code) => [code, askedName(code)]);
    const centre = textBox(whom.place, (place) => aim({ place, at: undefined }), {
      placeholder: "Click the map, or type a place",
    });
    patch(
      content,
      h(
        "div.steps",
        h("h1", "New status request"),
        readOnlyNotice(session),
        field("Incident", textBox(wish.title, set("title"), { maxlength: 200 })),
        regions.length > 0 &&
          step("Ask a region", regionOptions, whom.region, (region) =>
            aim({ region, at: undefined, place: "" }),
          ),
        field("Centre of a circle", centre),
        h(
          "div.suggestions",
          places.map(({ name, at }) => button(name, () => centreOn(at, name))),
        ),
        h(
          "div",
          { hidden: !whom.at },
          step("Within", RADII, whom.km, (km) => aim({ km })),
        ),
        step("Ask for", askOptions, wish.ask, toggle),
        step("Due in", DUE, wish.due, set("due")),
        h("p.reach", reach(matching)),
        action.notice(),
        button("Send the request", open, { class: "primary", disabled: action.isBusy || !isWhole }),
      ),
    );
  }

  return {
    node: h("div.split.asking", content, map.node),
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
      map.show({ sites, origin: whom.at }, "all");
      draw();
    },
  };
}

function reach(matching) {
  if (matching === undefined) return "Choose whom to ask.";
  const reporting = counted(matching, "facility", "facilities");
  return `This asks ${reporting}, and any there that are registered and have never reported.`;
}
