// Draws the scene of `viewer.py` with a depth buffer, so that it needs neither WebGL nor a network.
(() => {
  const scene = JSON.parse(document.getElementById("scene").textContent);
  const decode = (text, Type) => new Type(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const points = decode(scene.points, Float32Array);
  const triangles = decode(scene.triangles, Uint16Array);
  const owners = decode(scene.owners, Int32Array);
  const greys = decode(scene.greys, Uint8Array);
  const levels = decode(scene.levels, Uint8Array);
  const colours = decode(scene.colours, Uint8Array);
  const canvas = document.getElementById("brain");
  const slider = document.getElementById("time");
  const context = canvas.getContext("2d");
  const { width, height } = canvas;
  const sources = levels.length / scene.times.length;
  const screen = new Float32Array(points.length);
  let [yaw, pitch] = scene.view;

  const level = (point) => (owners[point] < 0 ? 0 : levels[slider.value * sources + owners[point]]);
  const colour = (point) =>
    level(point) < scene.threshold ? Array(3).fill(greys[point]) : colours.subarray(3 * level(point), 3 * level(point) + 3);

  function turn() {
    const [cy, sy, cp, sp] = [Math.cos(yaw), Math.sin(yaw), Math.cos(pitch), Math.sin(pitch)];
    for (let i = 0; i < points.length; i += 3) {
      const away = points[i + 1] * cy - points[i] * sy;
      screen[i] = width / 2 + (height / 2) * (points[i] * cy + points[i + 1] * sy);
      screen[i + 1] = (height / 2) * (1 - points[i + 2] * cp - away * sp);
      screen[i + 2] = (height / 2) * (away * cp - points[i + 2] * sp);
    }
  }

  function drawSurface() {
    const image = context.createImageData(width, height);
    const depths = new Float32Array(width * height).fill(Infinity);
    for (let t = 0; t < triangles.length; t += 3) {
      const [a, b, c] = [0, 1, 2].map((k) => screen.subarray(3 * triangles[t + k], 3 * triangles[t + k] + 3));
      const [ux, uy, uz, vx, vy, vz] = [b[0] - a[0], b[1] - a[1], b[2] - a[2], c[0] - a[0], c[1] - a[1], c[2] - a[2]];
      const area = ux * vy - uy * vx;
      const light = 0.5 + (0.5 * Math.abs(area)) / Math.hypot(uy * vz - uz * vy, uz * vx - ux * vz, area);
      const [red, green, blue] = colour(triangles[t]);
      for (let y = Math.ceil(Math.min(a[1], b[1], c[1])); y <= Math.max(a[1], b[1], c[1]); y++) {
        for (let x = Math.ceil(Math.min(a[0], b[0], c[0])); x <= Math.max(a[0], b[0], c[0]); x++) {
          const u = ((x - a[0]) * vy - (y - a[1]) * vx) / area;
          const v = ((y - a[1]) * ux - (x - a[0]) * uy) / area;
          const depth = a[2] + u * uz + v * vz;
          if (u >= 0 && v >= 0 && u + v <= 1 && depth < depths[y * width + x]) {
            depths[y * width + x] = depth;
            image.data.set([red * light, green * light, blue * light, 255], 4 * (y * width + x));
          }
        }
      }
    }
    context.putImageData(image, 0, 0);
  }

  function drawPoints() {
    context.clearRect(0, 0, width, height);
    for (const point of [...owners.keys()].sort((a, b) => level(a) - level(b))) {
      const size = level(point) < scene.threshold ? 2 : 8;
      context.fillStyle = `rgb(${colour(point).join()})`;
      context.fillRect(screen[3 * point] - size / 2, screen[3 * point + 1] - size / 2, size, size);
    }
  }

  function draw() {
    turn();
    (triangles.length ? drawSurface : drawPoints)();
    document.getElementById("when").textContent = `${(1000 * scene.times[slider.value]).toFixed(1)} ms`;
  }

  slider.max = scene.times.length - 1;
  slider.value = scene.start;
  slider.addEventListener("input", draw);
  canvas.addEventListener("pointermove", (event) => {
    if (!event.buttons) return;
    yaw -= event.movementX / 100;
    pitch = Math.max(-1.57, Math.min(1.57, pitch + event.movementY / 100));
    draw();
  });
  draw();
})();
