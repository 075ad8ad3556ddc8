// The broker's event stream. A long silence counts as a lost connection, because a dead
// connection may never raise an error.

const MISSED_BEATS = 2.5;
const FIRST_BEAT_TIMEOUT_MS = 10_000;

/**
 * Calls `onHeartbeat` for each event, and settles when the stream is lost or `signal` aborts it.
 * @type {(onHeartbeat: (heartbeat: Heartbeat) => void, signal: AbortSignal) => Promise<void>}
 */
export function followEvents(onHeartbeat, signal) {
  return new Promise((resolve) => {
    const source = new EventSource("board/events");
    let watchdog = setTimeout(end, FIRST_BEAT_TIMEOUT_MS);
    function end() {
      clearTimeout(watchdog);
      source.close();
      resolve();
    }
    source.onmessage = (event) => {
      /** @type {Heartbeat} */
      const heartbeat = JSON.parse(event.data);
      clearTimeout(watchdog);
      watchdog = setTimeout(end, heartbeat.heartbeat * MISSED_BEATS * 1000);
      onHeartbeat(heartbeat);
    };
    source.onerror = end;
    signal.addEventListener("abort", end);
  });
}
