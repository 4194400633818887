// Reads a JSON list of texts, and prints the facets that @atproto/api finds in each, as [type, value, start, end].
import { readFileSync } from 'node:fs'
import { RichText } from '@atproto/api'

function facetsOf(text) {
  const rich = new RichText({ text })
  rich.detectFacetsWithoutResolution()
  return (rich.facets ?? []).map(({ index, features: [feature] }) => [
    feature.$type.split('#')[1], feature.did ?? feature.uri ?? feature.tag, index.byteStart, index.byteEnd,
  ])
}

console.log(JSON.stringify(JSON.parse(readFileSync(0, 'utf8')).map(facetsOf)))
