// What the page shows is in its address, after the #: a path, and then a query.

function decoded(part) {
  try {
    return decodeURIComponent(part);
  } catch {
    return part;
  }
}

/** `#/jobs/posters?search=owl` is `{parts: ["jobs", "posters"], query}`. */
export function place() {
  const [, path, query] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash);
  return {parts: path.split("/").filter(Boolean).map(decoded), query: new URLSearchParams(query)};
}

/** An array repeats its name, and what is null or undefined is left out. */
export function queryOf(values) {
  const pairs = Object.entries(values).flatMap(([name, value]) => [value ?? []].flat().map(one => [name, one]));
  const text = new URLSearchParams(pairs).toString();
  return text && `?${text}`;
}

export const link = (parts, query = {}) => `#/${parts.map(encodeURIComponent).join("/")}${queryOf(query)}`;
export const jobLink = id => link(["jobs", id]);

/** With `replace`, Back does not return to the present address. */
export function navigate(href, {replace = false} = {}) {
  replace ? location.replace(href) : location.assign(href);
}
