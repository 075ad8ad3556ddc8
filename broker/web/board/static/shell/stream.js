// The broker's event stream. Silence counts as loss: a dead connection may never say so.

const MISSED_BEATS = 2.5;
const FIRST_BEAT = 10_000;

/** Calls `onPulse` for each event, and settles when the stream is lost or `signal` aborts it. */
export function follow(onPulse, signal) {
  return new Promise((resolve) => {
    const source = new EventSource("board/events");
    let watchdog = setTimeout(end, FIRST_BEAT);
    function end() {
      clearTimeout(watchdog);
      source.close();
      resolve();
    }
    source.onmessage = (event) => {
      const pulse = JSON.parse(event.data);
      clearTimeout(watchdog);
      watchdog = setTimeout(end, pulse.heartbeat * MISSED_BEATS * 1000);
      onPulse(pulse);
    };
    source.onerror = end;
    signal.addEventListener("abort", end);
  });
}
