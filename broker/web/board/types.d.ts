// The types that the board's modules share. Only `tsc` reads this file.
//
// What the broker sends is never written out here. It is looked up in api.d.ts, which
// `npm run types` makes from our OpenAPI document.

import type { components, paths } from "../../../.board_cache/api.js";

type Schemas = components["schemas"];
type Relative<Path> = Path extends `/${infer Rest}` ? Rest : never;
type Operation<M extends Method, P> = paths[`/${P & string}` & keyof paths][Lowercase<M>];
type Json<Response> = Response extends { content: { "application/json": infer Body } }
  ? Body
  : null;
type QueryNames<O> = O extends { parameters: { query?: infer Query } }
  ? [NonNullable<Query>] extends [never]
    ? never
    : keyof NonNullable<Query>
  : never;
type PathNames<P> = P extends `${string}{${infer Name}}${infer Rest}`
  ? Name | PathNames<Rest>
  : never;
type ElementOfTag<Tag> = Tag extends keyof HTMLElementTagNameMap
  ? HTMLElementTagNameMap[Tag]
  : HTMLElement;

declare global {
  // Requests to the broker

  type Method = "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  /** The paths that have this method, without their leading slash. */
  type ApiPath<M extends Method> = Relative<
    { [P in keyof paths]: paths[P][Lowercase<M>] extends object ? P : never }[keyof paths]
  >;
  /** The JSON of a route's successful answer. */
  type Answer<M extends Method, P extends ApiPath<M>> =
    Operation<M, P> extends { responses: infer R } ? Json<R[keyof R & (200 | 201 | 204)]> : never;
  type QueryValue = string | number | boolean | string[] | undefined;
  type Query = Record<string, QueryValue>;
  /** A route's path parameters and query parameters, in one object. */
  type ApiParams<M extends Method, P> = Record<PathNames<P>, string> &
    Partial<Record<QueryNames<Operation<M, P>>, QueryValue>>;

  // What the broker sends

  type Session = Omit<Answer<"GET", "board/session">, "csrf_token">;
  type Heartbeat = Answer<"GET", "board/events">;
  type FacilityPage = Answer<"GET", "api/facilities">;
  type FacilityStatus = FacilityPage["facilities"][number];
  type FacilityDetail = Answer<"GET", "api/facilities/{id}">;
  type FacilityHistory = Answer<"GET", "api/facilities/{id}/history">;
  type Ambulances = NonNullable<FacilityStatus["ambulances"]>;
  type Availability = FacilityStatus["availability"][number];
  type FacilityWarning = NonNullable<FacilityStatus["warnings"]>[number];
  type Facility = Schemas["Facility"];
  type Service = Schemas["Service"];
  type Status = Schemas["Status"];
  type Traffic = Schemas["Traffic"];
  type TriageCount = Schemas["TriageCount"];
  type TraumaCenter = Schemas["TraumaCenter"];
  type Phone = Schemas["Phone"];
  type ReportedText = Schemas["Text"];
  type Total = Answer<"GET", "api/totals">["total"];
  type AreaTotal = Answer<"GET", "api/totals">["areas"][number];
  type PastTotal = Answer<"GET", "api/totals/history">["points"][number];
  type ServiceTotal = Total["services"][number];
  type RegistryEntry = Answer<"GET", "api/registry">[number];
  type RestrictionReport = Answer<"GET", "api/restrictions">;
  type Restriction = RestrictionReport["restrictions"][number];
  type StatusRequest = Answer<"GET", "api/requests/{id}">;
  type RequestedFacility = StatusRequest["facilities"][number];
  type Timeline = Answer<"GET", "board/timeline">;
  type RecentChange = Answer<"GET", "board/changes">["changes"][number];
  type UpdatableFacility = Answer<"GET", "api/updatable/{id}">;
  type Receipt = Answer<"POST", "api/reports">;
  type Comparison = Answer<"POST", "board/compare">;
  type Hold = Answer<"GET", "api/holds">["holds"][number];
  type MessageSummary = Answer<"GET", "api/messages">[number];
  type Summary = Answer<"GET", "api/summary">;
  type FacilitySummary = Summary["facilities"][number];
  type AuditEvent = Answer<"GET", "api/events">["events"][number];

  // Pages

  /** The parameters in the browser's address. */
  type Params = Record<string, string | undefined>;
  type Area = { state?: string; county?: string; region?: string; no_region?: string };
  /** All that the board shows of one address. It is kept in the browser as JSON. */
  interface BoardView {
    at: number;
    params: Params;
    page: FacilityPage;
    /** Of the whole area; `sums` are of the rows, which filters may narrow. */
    total: Total;
    sums: Total;
    closed: NonNullable<Answer<"GET", "api/totals">["closed"]>;
    holds: Pick<Answer<"GET", "api/holds">, "holds" | "overlong">;
    unreported: { id: string; name: string; phone?: string }[];
    regions: string[];
  }
  interface Page {
    node: Node | Node[];
    /** Fetches and draws. It is called again when the address or the broker's data changes. */
    load(params: Params, signal: AbortSignal): Promise<void>;
    /** Draws what was last known, marked as old. It is called while the broker is down. */
    showLastKnown?(params: Params): void;
    close?(): void;
    /** For a page whose changes the event stream does not announce. */
    reloadsOnHeartbeat?: boolean;
  }
  /** The default export of a page's module. `refresh` loads the page again. */
  type PageFactory = (session: Session, refresh: () => void) => Page;

  // Drawing

  /** What can be a node's child. False, null, undefined and "" draw nothing. */
  type Content = Node | string | number | false | null | undefined | Content[];
  type ElementOf<Selector> = ElementOfTag<
    Selector extends `${infer Tag}.${string}` ? Tag : Selector
  >;
  type Handler<E, Kind = Event> = (event: Kind & { target: E }) => void;
  interface Attributes<E = HTMLElement> {
    onclick?: Handler<E>;
    onblur?: Handler<E>;
    onchange?: Handler<E>;
    oninput?: Handler<E>;
    onsubmit?: Handler<E>;
    onkeydown?: Handler<E, KeyboardEvent>;
    [name: string]: string | number | boolean | null | undefined | Handler<E, never>;
  }
  type Tone = "good" | "warn" | "bad" | "unknown" | "overdue";
  type Choice<Value = string> = [value: Value, words: string, tone?: Tone];
  type TableRow = { key: string | number; state?: string | false; cells: Content[] };

  // The map

  type Position = [latitude: number, longitude: number];
  /** A facility on the map. `x` and `y` are its pixel at zoom 0. */
  interface Site {
    id: string;
    name: string;
    at: Position;
    city: string;
    county: string;
    state: string;
    x: number;
    y: number;
  }
  type MarkedSite = Site & { mark: string };
  /** What the map shows. `origin` and `ranks` come from a search. */
  type Scene = { sites: MarkedSite[]; origin?: Position; ranks?: Map<string, number> };
}
