// Draws the data of moving_map.py. Ids reach the page only through textContent.
(() => {
  const data = JSON.parse(document.getElementById("map-data").textContent);
  const bytes = (text) => Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  const films = data.films.map((film) => ({ ...film, load: bytes(film.load), queue: bytes(film.queue), green: bytes(film.green) }));
  const unit = data.reach / 240; // about a pixel
  const stops = [[222, 226, 230], [254, 217, 118], [253, 141, 60], [215, 38, 28], [103, 0, 31]];

  function colour(percent) {
    const along = Math.min(percent / 20, stops.length - 1.001), low = Math.floor(along);
    return `rgb(${stops[low].map((value, part) => Math.round(value + (stops[low + 1][part] - value) * (along - low)))})`;
  }

  function add(parent, name, attributes = {}) {
    const element = document.createElementNS(parent.namespaceURI, name);
    for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
    return parent.appendChild(element);
  }

  // To the driver's right, so that the two directions of a street lie side by side.
  function beside(points, distance) {
    return points.map(([x, y], place) => {
      const [ax, ay] = points[Math.max(place - 1, 0)], [bx, by] = points[Math.min(place + 1, points.length - 1)];
      const length = Math.hypot(bx - ax, by - ay) || 1;
      return [x - (distance * (by - ay)) / length, y + (distance * (bx - ax)) / length];
    });
  }

  function gatePosition(points) {
    const [x, y] = points[points.length - 1], [fromX, fromY] = points[0];
    const back = (14 * unit) / (Math.hypot(fromX - x, fromY - y) || 1);
    return [x + (fromX - x) * back, y + (fromY - y) * back];
  }

  function panel(element, first) {
    const svg = element.querySelector("svg"), select = element.querySelector("select");
    svg.setAttribute("viewBox", [-data.reach, -data.reach, 2 * data.reach, 2 * data.reach].join(" "));
    films.forEach((film, number) => select.add(new Option(film.label, number, false, number === first)));
    for (const link of data.links.filter((link) => link.kind === "protected")) {
      add(svg, "polyline", { points: link.points.join(" "), class: "region", "stroke-width": 16 * unit });
    }
    const lines = data.links.map((link) => {
      const width = (link.kind === "outside" ? 1.8 : 3) * unit;
      const line = add(svg, "polyline", { points: beside(link.points, width / 2).join(" "), class: "link", "stroke-width": width });
      add(line, "title");
      return line;
    });
    const gates = data.gates.map((place) => {
      const group = add(svg, "g", { class: "gate", transform: `translate(${gatePosition(data.links[place].points)}) rotate(-90)` });
      return { title: add(group, "title"), disc: add(group, "circle", { class: "disc", "stroke-width": unit }), pie: add(group, "circle", { class: "pie", pathLength: 100 }) };
    });
    select.addEventListener("input", draw);
    return (frame) => {
      const film = films[select.value], at = (values, count, place) => values[frame * count + place] ?? 0;
      element.querySelector("output").textContent = frame < film.frames ? "" : "This run has ended.";
      lines.forEach((line, place) => {
        const load = at(film.load, lines.length, place);
        line.setAttribute("stroke", colour(load));
        line.firstChild.textContent = `${data.links[place].id}: ${load}% full`;
      });
      gates.forEach(({ title, disc, pie }, place) => {
        const queue = at(film.queue, gates.length, place), green = at(film.green, gates.length, place);
        const radius = (3.5 + 1.1 * Math.sqrt(queue)) * unit;
        disc.setAttribute("r", radius);
        pie.setAttribute("r", radius / 2);
        pie.setAttribute("stroke-width", radius);
        pie.setAttribute("stroke-dasharray", `${green} 100`);
        title.textContent = `Gate ${data.links[data.gates[place]].id}: ${queue} halted, green ${green}% of the time`;
      });
    };
  }

  const slider = document.getElementById("map-time"), button = document.getElementById("map-play");
  const panels = [...document.querySelectorAll(".map-panel")].map((element, side) => panel(element, data.first[side]));

  function draw() {
    const frame = Number(slider.value), minutes = data.frame_s / 60;
    document.getElementById("map-clock").textContent = `Minute ${frame * minutes} to ${(frame + 1) * minutes}`;
    panels.forEach((show) => show(frame));
  }

  function fullestFrame({ frames, load }) {
    const count = data.links.length;
    const sums = Array.from({ length: frames }, (_, frame) => load.subarray(frame * count, (frame + 1) * count).reduce((a, b) => a + b, 0));
    return sums.indexOf(Math.max(...sums));
  }

  let playing = null;
  button.addEventListener("click", () => {
    clearInterval(playing);
    playing = playing ? null : setInterval(() => {
      slider.value = (Number(slider.value) + 1) % (Number(slider.max) + 1);
      draw();
    }, 350);
    button.textContent = playing ? "Pause" : "Play";
  });
  slider.max = Math.max(...films.map((film) => film.frames)) - 1;
  slider.value = fullestFrame(films[data.first[0]]);
  slider.addEventListener("input", draw);
  addEventListener("pageshow", draw); // after Back, a browser may put its own values into the controls
  draw();
})();
