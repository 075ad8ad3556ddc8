// Light or dark: as the address says, or else as was last chosen here, or else as the system is.

import { amend, current } from "../common/address.js";

const KEY = "have-broker-theme";
const system = matchMedia("(prefers-color-scheme: dark)");
const toggle = document.getElementById("theme");
let chosen;

export const theme = () => document.documentElement.dataset.theme;

function apply() {
  const named = [current().params.theme, chosen].find((each) => ["light", "dark"].includes(each));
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
    if (current().params.theme) amend({ theme: undefined });
    apply();
  });
  system.addEventListener("change", apply);
  addEventListener("hashchange", apply);
  apply();
}
