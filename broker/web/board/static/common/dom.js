// Builds and updates the page. Strings only ever become text nodes, so reported text stays text.

// Each node's handlers. A node that only holds others that have some is here too, with none.
const handlers = new WeakMap();

function fill(node, attributes, children) {
  const own = {};
  for (const [name, value] of Object.entries(attributes)) {
    // What a handler returns is dropped, as `false` would cancel the event.
    if (name.startsWith("on")) node[name] = own[name] = (event) => void value(event);
    else if (isShown(value)) node.setAttribute(name, value === true ? "" : value);
  }
  const held = nodes(children);
  for (const child of held) node.append(child);
  if (Object.keys(own).length || held.some((child) => handlers.has(child))) handlers.set(node, own);
  return node;
}

// 0 is shown: it is a count.
const isShown = (value) => value !== undefined && value !== null && value !== false;

const nodes = (children) =>
  children
    .flat(Infinity)
    .filter((child) => isShown(child) && child !== "")
    .map((child) => (child instanceof Node ? child : new Text(child)));

function builder(create) {
  return (selector, ...children) => {
    const [tag, ...classes] = selector.split(".");
    const node = create(tag);
    const attributes = children[0]?.constructor === Object ? children.shift() : {};
    fill(node, attributes, children);
    if (classes.length) node.classList.add(...classes);
    return node;
  };
}

/** h("a.name", { href }, "text", nodes...) */
export const h = builder((tag) => document.createElement(tag));
export const svg = builder((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));

/**
 * Makes these the parent's children, changing only what differs, so that focus and selection
 * outlast an update. A kept node takes the new handlers, and a box the new value.
 * A node with a `data-key` is never reused for another key.
 */
export function patch(parent, ...children) {
  const identity = (node, index) => `${node.nodeName} ${node.dataset?.key ?? `#${index}`}`;
  const old = new Map([...parent.childNodes].map((node, index) => [identity(node, index), node]));
  const wanted = nodes(children).map((fresh, index) => {
    const kept = old.get(identity(fresh, index));
    old.delete(identity(fresh, index));
    return kept ? update(kept, fresh) : fresh;
  });
  const staying = new Set(wanted);
  for (const node of [...parent.childNodes]) if (!staying.has(node)) node.remove();
  let next = parent.firstChild;
  for (const node of wanted) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function update(kept, fresh) {
  if (kept === fresh || (!handlers.has(fresh) && kept.isEqualNode(fresh))) return kept;
  if (kept instanceof Text) {
    kept.data = fresh.data;
    return kept;
  }
  for (const name of kept.getAttributeNames()) {
    if (!fresh.hasAttribute(name) && name !== "open") kept.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
  }
  for (const name of Object.keys(handlers.get(kept) ?? {})) kept[name] = null;
  if (handlers.has(fresh)) handlers.set(kept, handlers.get(fresh));
  Object.assign(kept, handlers.get(fresh));
  const value = fresh.matches("input[value], textarea") ? fresh.value : undefined;
  patch(kept, [...fresh.childNodes]);
  if (value !== undefined && kept.value !== value) kept.value = value;
  return kept;
}

/** On a phone each row becomes a card, and each cell takes its heading along. */
export function table(kind, headings, rows) {
  const cell = (content, index) =>
    index
      ? h("td", { "data-heading": headings[index] }, content)
      : h("th", { scope: "row" }, content);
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

export const field = (label, control) => h("label.field", h("span", label), control);

export const panel = (title, ...content) => h("section.panel", h("h2", title), content);

export const empty = (text) => h("p.empty", text);

export function setOptions(select, options, chosen) {
  patch(
    select,
    options.map(([value, label]) => h("option", { value, "data-key": value }, label)),
  );
  if (select.value !== chosen) select.value = chosen;
}
