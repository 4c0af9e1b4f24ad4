// What the page asks of the server.

const VIEWS_KEPT = 4;
const GONE = "The server does not answer. Run the same command again, and open the address that it prints.";

async function ask(path, options) {
  const response = await fetch(path, options).catch(() => { throw new Error(GONE); });
  if (response.ok) return response.json();
  const {error} = await response.json().catch(() => ({}));
  throw new Error(error ?? (response.status === 403 ? GONE : `The server failed (${response.status}); see its terminal.`));
}

const server = {
  tab: crypto.randomUUID(),
  serial: 0,
  views: new Map(),
  listing: () => ask("tasks"),
  state: id => ask(`tasks/${id}`),
  ridge: id => ask(`tasks/${id}/ridge`, {method: "POST"}),

  view(id) {
    const view = this.views.get(id) ?? ask(`tasks/${id}/view`);
    view.catch(() => this.views.delete(id));
    this.views.delete(id);
    this.views.set(id, view);
    if (this.views.size > VIEWS_KEPT) this.views.delete(this.views.keys().next().value);
    return view;
  },

  // Sent at once and kept alive, so that it arrives even if the tab is closed.
  save(id, {marks, subject, revision}) {
    const body = JSON.stringify({marks, subject, revision, tab: this.tab, serial: ++this.serial});
    return ask(`tasks/${id}`, {method: "PUT", headers: {"Content-Type": "application/json"}, body, keepalive: true});
  },
};
