// Reads a labeler with the reference libraries alone, starting from its DID document.
import { AtpAgent, lexicons } from '@atproto/api'
import { verifySignature } from '@atproto/crypto'
import { getDidKeyFromMultibase } from '@atproto/identity'
import { encode } from '@atproto/lex-cbor'
import { getServiceEndpoint, getVerificationMaterial } from '@atproto/common-web'
import { decodeFrame, subscribe } from './client.mjs'

const STREAM = 'com.atproto.label.subscribeLabels'

/** Throws if an answer breaks its lexicon. */
export async function readLabeler(plcUrl, did) {
  const document = await (await fetch(`${plcUrl}/${did}`)).json()
  const service = getServiceEndpoint(document, { id: '#atproto_labeler', type: 'AtprotoLabeler' })
  const key = getDidKeyFromMultibase(getVerificationMaterial(document, 'atproto_label'))
  const check = async ({ sig, ...label }) => ({ ...label, verifies: await verifySignature(key, encode(label), sig) })

  const { data } = await new AtpAgent({ service }).com.atproto.label.queryLabels({ uriPatterns: ['*'] })
  const { frames } = await (await subscribe(service, STREAM, { cursor: 0 })).drain()
  const bodies = frames.map(decodeFrame).map(({ header, body }) => lexicons.assertValidXrpcMessage(STREAM, { $type: STREAM + header.t, ...body }))
  return {
    queried: await Promise.all(data.labels.map(check)),
    streamed: await Promise.all(bodies.flatMap((body) => body.labels).map(check)),
  }
}
