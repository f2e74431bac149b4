// Building and updating elements. Strings only ever become text nodes, so a peer's name cannot become markup.

export const $ = (id) => document.getElementById(id);

function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== null) element.setAttribute(name, value);
  }
  element.append(...children.flat(Infinity).filter((child) => child));
  return element;
}

export const html = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);

export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const classes = (flags) => Object.keys(flags).filter((name) => flags[name]).join(" ");

// Makes the parent's children like these, but keeps what is there where it can: a button that was replaced under a
// finger would lose the tap.
export function show(parent, ...children) {
  const focused = document.activeElement, { node, does } = parent.contains(focused) ? focused.dataset : {};
  morph(parent, html("div", {}, children));
  // A row that has moved is made anew, and the keyboard follows it.
  if (node && !focused.isConnected) focusButton(parent, node, does);
}

export function focusButton(parent, node, does) {
  const same = ({ dataset }) => dataset.node === node && dataset.does === does;
  [...parent.querySelectorAll("button")].find(same)?.focus({ preventScroll: true });
}

function morph(parent, model) {
  const wanted = [...model.childNodes];
  wanted.forEach((next, index) => {
    const old = parent.childNodes[index];
    if (!old) {
      parent.append(next);
    } else if (old.nodeName !== next.nodeName || old.dataset?.node !== next.dataset?.node) {
      old.replaceWith(next);
    } else if (old.nodeType === Node.TEXT_NODE) {
      if (old.data !== next.data) old.data = next.data;
    } else if (!old.isEqualNode(next)) {
      for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of next.attributes) old.setAttribute(name, value);
      morph(old, next);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}
