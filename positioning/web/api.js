// Talks to the server. The token goes in a header, and never in a URL or a cookie.

const TOKEN = "positioning-token";

class ServerError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status; // 0 if there was no answer
    this.isPassing = status === 0 || status > 500; // asking again may work
  }
}

// A browser that blocks storage throws on any use of it. The token then lasts until a reload.
export function stored(use) {
  try {
    return use();
  } catch {
    return null;
  }
}

let token = stored(() => sessionStorage.getItem(TOKEN) ?? localStorage.getItem(TOKEN));

export const hasToken = () => Boolean(token);

export function setToken(secret, remember = false) {
  token = secret;
  stored(() => {
    for (const storage of [sessionStorage, localStorage]) storage.removeItem(TOKEN);
    if (secret) (remember ? localStorage : sessionStorage).setItem(TOKEN, secret);
  });
}

export async function send(method, path, { body, signal, secret = token } = {}) {
  const headers = secret ? { authorization: `Bearer ${secret}` } : {};
  if (body && !(body instanceof Blob)) {
    headers["content-type"] = "application/json";
    body = JSON.stringify(body);
  }
  const response = await fetch(path, { method, headers, body, signal }).catch(() => {
    throw new ServerError(0, "the server cannot be reached");
  });
  if (response.ok) return response;
  const failure = await response.json().catch(() => ({}));
  throw new ServerError(
    response.status,
    failure.message ?? `the server answered ${response.status}`,
  );
}

export async function request(...what) {
  const response = await send(...what);
  return response.status === 204 ? null : response.json();
}

export function withQuery(path, parameters) {
  return `${path}?${new URLSearchParams(Object.entries(parameters).filter(([, value]) => value !== null))}`;
}

/** The data of server-sent events. The browser's own EventSource cannot send a token. */
export async function* messages(path, signal) {
  const response = await send("GET", path, { signal });
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let piece; !(piece = await reader.read()).done;) {
    const lines = (rest + piece.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line.startsWith("data: ")) yield JSON.parse(line.slice(6));
  }
}
