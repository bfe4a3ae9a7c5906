// Prints each flag's answer for each caller, by Unleash's Node SDK.
//
// Standard input is {"url", "instanceId", "flags", "contexts"}. A flag's answers are one string of 0 and 1.
import process from "node:process";
import { json } from "node:stream/consumers";
import { InMemStorageProvider, startUnleash } from "unleash-client";

const { url, instanceId, flags, contexts } = await json(process.stdin);
const client = await startUnleash({ url, instanceId, appName: "dev", storageProvider: new InMemStorageProvider() });
const answers = (flag) => contexts.map((context) => Number(client.isEnabled(flag, context))).join("");
process.stdout.write(JSON.stringify(Object.fromEntries(flags.map((flag) => [flag, answers(flag)]))));
client.destroy();
