// A cheap route and a CPU-heavy one. With an argument, the cluster module runs that many copies.
const cluster = require("node:cluster");
const http = require("node:http");

function forecast() {
  let total = 0;
  for (let n = 0; n < 4e7; n++) total = (total + n * 3) % 1000003;
  return total;
}

if (cluster.isPrimary && process.argv[2]) {
  for (let n = 0; n < process.argv[2]; n++) cluster.fork();
} else {
  const answer = (request, response) => response.end(`${request.url === "/heavy" ? forecast() : 10}`);
  http.createServer(answer).listen(process.env.PORT, "127.0.0.1");
}
