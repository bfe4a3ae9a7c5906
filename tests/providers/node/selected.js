// Prints each flag's answer for each user, by OpenFeature's Node provider.
//
// Standard input is {"flags": [...], "users": [...]}. A user is a string, a number, or null for none.
import process from "node:process";
import { json } from "node:stream/consumers";
import { FlagdProvider } from "@openfeature/flagd-provider";
import { OpenFeature } from "@openfeature/server-sdk";

await OpenFeature.setProviderAndWait(new FlagdProvider());
const isOn = (flag, userId) => OpenFeature.getClient().getBooleanValue(flag, false, { targetingKey: userId });

const question = await json(process.stdin);
const answers = {};
for (const flag of question.flags) {
  answers[flag] = await Promise.all(question.users.map((user) => isOn(flag, user ?? undefined)));
}
process.stdout.write(JSON.stringify(answers));
await OpenFeature.close();
