// A bioreactor controller on loopback. It obeys a line of JSON on its input, and answers with one.
const path = require("path");
const readline = require("readline");
const answer = (reply) => process.stdout.write(`@${JSON.stringify(reply)}\n`);
const { OPCUAServer, OPCUACertificateManager, DataValue, MessageSecurityMode, SecurityPolicy, StatusCodes } =
  require("node-opcua");

const folder = process.argv[2];
const NODES = {
  pH: ["Float", 7.1],
  OD: ["Double", 5],
  Alarm: ["Boolean", true],
  Batch: ["String", "B-17"],
  "Feed.SP": ["Float", 0, "writable"],
  "Harvest.SP": ["Double", 0, "writable"],
  "Stirrer.SP": ["Int16", 0, "writable"],
  "Stirrer.On": ["Boolean", false, "writable"],
};
let server, port = 0, nodes, writes;

function reset() {
  nodes = Object.fromEntries(Object.entries(NODES).map(([name, [, value]]) => [name, { value, status: "Good" }]));
  writes = [];
}

function addVariable(namespace, parent, name, held) {
  const [dataType, , writable] = NODES[name];
  const access = writable ? "CurrentRead | CurrentWrite" : "CurrentRead";
  const value = {
    timestamped_get: () => new DataValue({
      value: { dataType, value: held().value },
      statusCode: StatusCodes[held().status],
      sourceTimestamp: held().stamp ? new Date(held().stamp) : new Date(),
    }),
  };
  if (writable) {
    value.timestamped_set = (given, done) => {
      if (held().refuses) return done(null, StatusCodes[held().refuses]);
      held().value = given.value.value;
      writes.push({ node: `${namespace.namespaceUri} ${name}`, value: held().value, at_s: Date.now() / 1000 });
      done(null, StatusCodes.Good);
    };
  }
  namespace.addVariable({
    componentOf: parent, nodeId: `s=Unit1.${name}`, browseName: name, dataType, value,
    accessLevel: access, userAccessLevel: access, minimumSamplingInterval: 100,
  });
}

async function start({ shifted = false, locked = false }) {
  if (server) await server.shutdown(0);
  reset();
  const manager = (name) => new OPCUACertificateManager({
    rootFolder: path.join(folder, name), automaticallyAcceptUnknownCertificate: false,
  });
  const sealed = MessageSecurityMode.SignAndEncrypt;
  server = new OPCUAServer({
    port, host: "127.0.0.1", hostname: "127.0.0.1", resourcePath: "/UA/Bench",
    serverInfo: { applicationUri: "urn:test:controller" },
    buildInfo: { productName: "Test controller" },
    serverCertificateManager: manager("server"), userCertificateManager: manager("users"),
    securityModes: locked ? [sealed] : [MessageSecurityMode.None, sealed],
    securityPolicies: locked ? [SecurityPolicy.Basic256Sha256] : [SecurityPolicy.None, SecurityPolicy.Basic256Sha256],
    allowAnonymous: !locked,
    userManager: { isValidUser: (user, password) => user === "ada" && password === "made-up" },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  // After a shift, the old index leads to another unit, whose nodes have the same names.
  for (const uri of shifted ? ["urn:test:other", "urn:test:bench"] : ["urn:test:bench"]) {
    const namespace = space.registerNamespace(uri);
    const unit = namespace.addObject({ organizedBy: space.rootFolder.objects, browseName: "Unit1" });
    for (const [name, [dataType, value]] of Object.entries(NODES)) {
      const other = { value: dataType === "Float" ? 3 : value, status: "Good" };
      addVariable(namespace, unit, name, () => (uri === "urn:test:bench" ? nodes[name] : other));
    }
  }
  await server.start();
  port = server.endpoints[0].port;
  return { url: `opc.tcp://127.0.0.1:${port}/UA/Bench` };
}

(async () => {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const order = JSON.parse(line);
    if (order.reset) reset();
    if (order.node) Object.assign(nodes[order.node], order);
    answer(order.start ? await start(order) : { nodes, writes });
  }
  process.exit(0);
})();
