// Runs @skyware/labeler for support/skyware.py. Usage: skyware.mjs DATABASE DID PRIVATE_KEY_HEX
import './loopback.mjs'
import { createInterface } from 'node:readline'

// Imported late so that loopback.mjs is in force while it loads.
const { LabelerServer } = await import('@skyware/labeler')

const [dbPath, did, signingKey] = process.argv.slice(2)
const labeler = new LabelerServer({ dbPath, did, signingKey })
let connections = 0
labeler.app.server.on('connection', () => connections++)
await labeler.dbInitLock
const url = await new Promise((listening, failed) =>
  labeler.start({ host: '127.0.0.1', port: 0 }, (error, address) => (error ? failed(error) : listening(address))))
console.log(JSON.stringify(url))

const commands = {
  label: async (label) => (await labeler.createLabel(label)).id,
  connections: () => connections,
}
for await (const line of createInterface({ input: process.stdin })) {
  const [name, argument] = JSON.parse(line)
  console.log(JSON.stringify(await commands[name](argument)))
}
process.exit(0)
