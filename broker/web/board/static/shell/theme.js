// Light or dark: as the address says, or else as was last chosen here, or else as the system is.

import { currentAddress, setParams } from "../common/address.js";
import { byId } from "../common/dom.js";

const KEY = "have-broker-theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const toggle = byId("theme");
/** @type {string | null | undefined} */
let chosen;

export const theme = () => document.documentElement.dataset.theme;

function apply() {
  const named = [currentAddress().params.theme, chosen].find(
    (each) => each === "light" || each === "dark",
  );
  const wanted = named ?? (system.matches ? "dark" : "light");
  chosen = named;
  if (wanted === theme()) return;
  document.documentElement.dataset.theme = wanted;
  toggle.textContent = wanted === "dark" ? "Light" : "Dark";
  toggle.ariaLabel = `${toggle.textContent} theme`;
  dispatchEvent(new Event("themechange"));
}

export function followTheme() {
  // A kiosk may forbid storage. The choice then lasts until the page is reloaded.
  try {
    chosen = localStorage.getItem(KEY);
  } catch {}
  toggle.addEventListener("click", () => {
    chosen = theme() === "dark" ? "light" : "dark";
    try {
      localStorage.setItem(KEY, chosen);
    } catch {}
    if (currentAddress().params.theme) setParams({ theme: undefined });
    apply();
  });
  system.addEventListener("change", apply);
  addEventListener("hashchange", apply);
  apply();
}
