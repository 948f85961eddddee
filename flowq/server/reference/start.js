// Starts Swagger UI. Its own Markdown is set as HTML, which the content security policy forbids, so ours replaces it.

const withoutHtml = ({React}) => {
  const element = React.createElement;
  const spans = text => text.split("`").map((part, at) => (at % 2 ? element("code", {key: at}, part) : part));
  const Markdown = ({source}) =>
    typeof source === "string" && source
      ? element(
          "div",
          {className: "renderedMarkdown"},
          source.split("\n\n").map((paragraph, at) => element("p", {key: at}, spans(paragraph))),
        )
      : null;
  return {components: {Markdown}, wrapComponents: {Markdown: () => Markdown}};
};

const isDark = localStorage.theme ? localStorage.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
document.documentElement.classList.toggle("dark-mode", isDark);

SwaggerUIBundle({
  url: "/openapi.json",
  dom_id: "#reference",
  deepLinking: true,
  validatorUrl: null,
  plugins: [withoutHtml],
  // With this header, "Try it out" works by the session's cookie.
  requestInterceptor: request => ((request.headers["X-Requested-With"] = "flowq"), request),
});
