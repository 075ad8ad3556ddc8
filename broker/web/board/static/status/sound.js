// Two soft notes for a change for the worse. A browser is silent until the page has been touched.

/** @type {AudioContext | undefined} */
let context;

/**
 * Calls `onChange` when the browser starts or stops allowing sound.
 * @param {() => void} onChange
 */
export function prepareSound(onChange) {
  if (!context) {
    context = new AudioContext();
    for (const name of ["click", "keydown"]) addEventListener(name, () => context?.resume());
  }
  context.onstatechange = onChange;
}

export const isSoundBlocked = () => context?.state !== "running";

export function chime() {
  if (!context || isSoundBlocked()) return;
  for (const [index, frequency] of [880, 660].entries()) {
    const start = context.currentTime + index * 0.22;
    const [note, volume] = [new OscillatorNode(context, { frequency }), new GainNode(context)];
    volume.gain.setValueAtTime(0.25, start).exponentialRampToValueAtTime(0.001, start + 0.5);
    note.connect(volume).connect(context.destination);
    note.start(start);
    note.stop(start + 0.5);
  }
}
