// Builds and updates the page. Strings only ever become text nodes, so reported text stays text.

/**
 * Each element's event handlers. An element with none of its own is listed too if a descendant
 * has some, so that `update` never skips it as unchanged.
 * @type {WeakMap<Node, Record<string, (event: never) => void>>}
 */
const handlers = new WeakMap();

/**
 * 0 is shown, because it is a count.
 * @param {unknown} value
 */
const isShown = (value) => value !== undefined && value !== null && value !== false;

/** @type {(content: Content) => Node[]} */
function nodes(content) {
  if (Array.isArray(content)) return content.flatMap(nodes);
  if (!isShown(content) || content === "") return [];
  return [content instanceof Node ? content : new Text(String(content))];
}

/**
 * @template E
 * @param {Attributes<E> | Content} value
 * @returns {value is Attributes<E>}
 */
const isAttributes = (value) => value?.constructor === Object;

/**
 * @template E
 * @param {Element} node
 * @param {string[]} classes
 * @param {Attributes<E> | Content} first
 * @param {Content[]} rest
 */
function fill(node, classes, first, rest) {
  /** @type {Record<string, (event: never) => void>} */
  const own = {};
  for (const [name, value] of Object.entries(isAttributes(first) ? first : {})) {
    // What a handler returns is dropped, because `false` would cancel the event.
    if (typeof value === "function") own[name] = (event) => void value(event);
    else if (isShown(value)) node.setAttribute(name, value === true ? "" : String(value));
  }
  Object.assign(node, own);
  if (classes.length) node.classList.add(...classes);
  const children = nodes(isAttributes(first) ? rest : [first, rest]);
  for (const child of children) node.append(child);
  if (Object.keys(own).length || children.some((child) => handlers.has(child))) {
    handlers.set(node, own);
  }
}

/**
 * Makes an element, as in h("a.name", { href }, "text", nodes...). The attributes are optional.
 * @template {string} Selector
 * @param {Selector} selector
 * @param {Attributes<ElementOf<Selector>> | Content} [first]
 * @param {Content[]} rest
 */
export function h(selector, first, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElement(tag);
  fill(node, classes, first, rest);
  return /** @type {ElementOf<Selector>} */ (node);
}

/** @type {(selector: string, attributes: Attributes, ...children: Content[]) => SVGElement} */
export function svg(selector, attributes, ...children) {
  const [tag, ...classes] = selector.split(".");
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  fill(node, classes, attributes, children);
  return node;
}

/**
 * An element of index.html.
 * @param {string} id
 */
export function byId(id) {
  const node = document.getElementById(id);
  if (!node) throw new Error(`the page has no #${id}`);
  return node;
}

/** @type {(node: Node, index: number) => string} */
function identity(node, index) {
  const key = node instanceof Element ? node.getAttribute("data-key") : null;
  return `${node.nodeName} ${key ?? `#${index}`}`;
}

/**
 * Makes these the parent's children, changing only what differs, so that focus and selection
 * survive an update. A node that is kept takes the new handlers, and an input the new value.
 * A node with a `data-key` is never reused for another key.
 * @type {(parent: Element, ...children: Content[]) => void}
 */
export function patch(parent, ...children) {
  const old = new Map([...parent.childNodes].map((node, index) => [identity(node, index), node]));
  const wanted = nodes(children).map((fresh, index) => {
    const kept = old.get(identity(fresh, index));
    old.delete(identity(fresh, index));
    return kept ? update(kept, fresh) : fresh;
  });
  const staying = new Set(wanted);
  for (const node of [...parent.childNodes]) if (!staying.has(node)) node.remove();
  const focused = document.activeElement;
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
  // A node loses the focus when it is moved, as a row is when its ED closes.
  if (focused instanceof HTMLElement && focused !== document.activeElement) {
    focused.focus({ preventScroll: true });
  }
}

/** @type {(node: Element) => node is HTMLInputElement | HTMLTextAreaElement} */
const hasValue = (node) => node.matches("input[value], textarea");

/** @type {(kept: Node, fresh: Node) => Node} */
function update(kept, fresh) {
  if (kept === fresh || (!handlers.has(fresh) && kept.isEqualNode(fresh))) return kept;
  if (!(kept instanceof Element && fresh instanceof Element)) {
    kept.nodeValue = fresh.nodeValue;
    return kept;
  }
  for (const name of kept.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  for (const name of Object.keys(handlers.get(kept) ?? {})) Reflect.set(kept, name, null);
  const freshHandlers = handlers.get(fresh);
  if (freshHandlers) handlers.set(kept, freshHandlers);
  Object.assign(kept, freshHandlers);
  const value = hasValue(fresh) ? fresh.value : undefined;
  patch(kept, [...fresh.childNodes]);
  if (value !== undefined && hasValue(kept) && kept.value !== value) kept.value = value;
  return kept;
}

/**
 * On a phone each row becomes a card, and each cell takes its heading along.
 * @type {(kind: string, headings: string[], rows: TableRow[]) => HTMLElement}
 */
export function table(kind, headings, rows) {
  /** @type {(content: Content, index: number) => HTMLElement} */
  const cell = (content, index) =>
    index
      ? h("td", { "data-heading": headings[index] }, content)
      : h("th", { scope: "row" }, content);
  /** @param {TableRow} row */
  const row = ({ key, state, cells }) =>
    h("tr", { "data-key": key, class: state }, cells.map(cell));
  return h(
    `table.${kind}`,
    h(
      "thead",
      h(
        "tr",
        headings.map((heading) => h("th", { scope: "col" }, heading)),
      ),
    ),
    h("tbody", rows.map(row)),
  );
}

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => h("label.field", h("span", label), control);

/** @type {(title: Content, ...content: Content[]) => HTMLElement} */
export const panel = (title, ...content) => h("section.panel", h("h2", title), content);

/** @param {string} text */
export const empty = (text) => h("p.empty", text);

/** @type {(select: HTMLSelectElement, options: string[][], chosen: string) => void} */
export function setOptions(select, options, chosen) {
  patch(
    select,
    options.map(([value, label]) => h("option", { value, "data-key": value }, label)),
  );
  if (select.value !== chosen) select.value = chosen;
}
